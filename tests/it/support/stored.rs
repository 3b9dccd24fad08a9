//! Looking for text in a store, through its compression.

use std::fs;
use std::io::Read;
use std::sync::LazyLock;

use memchr::memmem;

use super::gateway::Setup;
use super::in_repository;

static DICTIONARIES: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
    let part = |name: &str, part| {
        fs::read(in_repository(&format!("src/store/compression/{name}.{part}"))).unwrap()
    };
    ["payloads", "heads"].map(|name| [part(name, "tables"), part(name, "txt")].concat())
});
const START_OF_A_FRAME: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

impl Setup {
    /// Whether `text` is anywhere in SQLite's files, or in any row in PostgreSQL, compressed or not.
    pub fn store_holds(&self, text: &str) -> bool {
        let Some(mut database) = self.database() else {
            let mut files = fs::read_dir(self.path("data")).unwrap();
            return files.any(|file| holds(&fs::read(file.unwrap().path()).unwrap(), text))
                || self.payloads().iter().any(|payload| holds(payload, text));
        };
        let tables = database
            .query("SELECT tablename::text FROM pg_tables WHERE schemaname = 'hookward'", &[])
            .unwrap();
        let is_in_a_row = tables.iter().any(|table| {
            let sql = format!(
                "SELECT FROM {} AS it WHERE strpos(it::text, $1) > 0 OR strpos(it::text, $2) > 0",
                table.get::<_, &str>(0)
            );
            !database.query(&sql, &[&text, &hex::encode(text)]).unwrap().is_empty()
        });
        is_in_a_row || self.payloads().iter().any(|payload| holds(payload, text))
    }

    /// As they are stored. In SQLite's files a long one is in pieces, which cannot be decompressed.
    fn payloads(&self) -> Vec<Vec<u8>> {
        let sql = "SELECT bytes FROM payloads UNION ALL SELECT sent_bytes FROM payloads WHERE sent_bytes IS NOT NULL";
        if let Some(mut database) = self.database() {
            return database.query(sql, &[]).unwrap().iter().map(|row| row.get(0)).collect();
        }
        let store = rusqlite::Connection::open(self.path("data/hookward.db")).unwrap();
        store
            .prepare(sql)
            .unwrap()
            .query_map([], |row| row.get(0))
            .unwrap()
            .map(Result::unwrap)
            .collect()
    }
}

fn holds(bytes: &[u8], text: &str) -> bool {
    let has_it = |bytes: &[u8]| memmem::find(bytes, text.as_bytes()).is_some();
    let is_in_frame = |at: usize, dictionary: &[u8]| {
        let (frame, mut content) =
            (zstd::Decoder::with_dictionary(&bytes[at..], dictionary), Vec::new());
        frame.unwrap().single_frame().read_to_end(&mut content).is_ok() && has_it(&content)
    };
    has_it(bytes)
        || memmem::find_iter(bytes, &START_OF_A_FRAME)
            .any(|at| DICTIONARIES.iter().any(|it| is_in_frame(at, it)))
}
