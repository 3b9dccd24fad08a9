//! The real executable, in a folder of its own.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::broker::split_payload;
use super::http::{Connection, Request, Response, get};
use super::postgres::{PgBouncer, Postgres, at_ports, connect};
use super::senders::{CHECKR_SECRET, STRIPE_SECRET, TRUORA_SECRET};
use super::{wait_for, wait_until};

pub const PRINT: &str = "destinations.stdout.type = 'stdout'\n";

/// Everything that a gateway is started with. Clones share the folder and so the store.
#[derive(Clone)]
pub struct Setup {
    folder: Arc<TempDir>,
    variables: Vec<(String, String)>,
    wrapper: Vec<String>,
    program: String,
    /// How the test itself reaches the database, if the gateway goes another way.
    direct_url: Option<String>,
}

pub struct Gateway {
    pub setup: Setup,
    pub public: SocketAddr,
    pub admin: SocketAddr,
    child: Child,
    /// Its stdout is in this file and its stderr in the same with `.log`.
    output: PathBuf,
}

pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// The three first sources, followed by `more`. Dotted keys can add to any of them.
pub fn with_sources(more: &str) -> String {
    format!(
        "sources.stripe.secrets = ['{STRIPE_SECRET}']\nsources.checkr.secrets = ['{CHECKR_SECRET}']\nsources.truora.secrets = ['{TRUORA_SECRET}']\n{more}"
    )
}

impl Setup {
    pub fn new(more: &str) -> Self {
        Self::exactly(&with_sources(more))
    }

    pub fn exactly(config: &str) -> Self {
        let setup = Self::without_file();
        setup.write("hookward.toml", config);
        let file = setup.path("hookward.toml");
        setup.env("HOOKWARD_CONFIG", file.to_str().unwrap())
    }

    pub fn without_file() -> Self {
        let setup = Self {
            folder: TempDir::new().unwrap().into(),
            variables: Vec::new(),
            wrapper: Vec::new(),
            program: env!("CARGO_BIN_EXE_hookward").into(),
            direct_url: None,
        };
        let setup =
            setup.env("HOOKWARD_LISTEN", "127.0.0.1:0").env("HOOKWARD_ADMIN_LISTEN", "127.0.0.1:0");
        // `make test` runs the suite once on each store.
        match std::env::var("TEST_STORE").as_deref() {
            Ok("postgres") => setup.on_postgres(&Postgres::shared().new_database()),
            Ok("pgbouncer") => setup
                .on_postgres(&Postgres::shared().new_database())
                .through(&[PgBouncer::shared().port]),
            _ => setup,
        }
    }

    /// Has the gateway reach its database through these ports.
    pub fn through(self, ports: &[u16]) -> Self {
        let url = self.direct_url.clone().or(self.variable("HOOKWARD_STORE_URL")).unwrap();
        Self {
            direct_url: Some(url.clone()),
            ..self.env("HOOKWARD_STORE_URL", &at_ports(&url, ports))
        }
    }

    pub fn with_program(self, program: &str) -> Self {
        Self { program: program.into(), ..self }
    }

    pub fn on_postgres(mut self, url: &str) -> Self {
        self.direct_url = None;
        self.env("HOOKWARD_STORE_URL", url).env("HOOKWARD_ADMIN_TOKEN", "the fleet's token")
    }

    /// For a test of what only SQLite has.
    pub fn on_sqlite(mut self) -> Self {
        self.variables
            .retain(|(name, _)| name != "HOOKWARD_STORE_URL" && name != "HOOKWARD_ADMIN_TOKEN");
        self
    }

    pub fn database(&self) -> Option<postgres::Client> {
        let url = self.variable("HOOKWARD_STORE_URL").filter(|url| url.starts_with("postgres"))?;
        let mut client = connect(self.direct_url.as_ref().unwrap_or(&url));
        client.batch_execute("SET search_path = hookward").unwrap();
        Some(client)
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    pub fn variable(&self, name: &str) -> Option<String> {
        self.variables.iter().rev().find(|(found, _)| found == name).map(|(_, value)| value.clone())
    }

    /// Runs it under another program, which must keep the process id.
    pub fn under(self, wrapper: &[&str]) -> Self {
        Self { wrapper: wrapper.iter().map(ToString::to_string).collect(), ..self }
    }

    /// Stops the clock that rate budgets refill by; [`Self::set_clock`] moves it.
    pub fn with_stopped_clock(self) -> Self {
        self.set_clock(0);
        let file = self.path("clock");
        self.env("HOOKWARD_TEST_CLOCK", file.to_str().unwrap())
    }

    pub fn set_clock(&self, milliseconds: u64) {
        self.write("clock", milliseconds.to_string());
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        // By renaming, since the gateway may be reading it.
        fs::write(self.path("draft"), content).unwrap();
        fs::rename(self.path("draft"), self.path(name)).unwrap();
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let words: Vec<&str> =
            self.wrapper.iter().map(String::as_str).chain([self.program.as_str()]).collect();
        let mut command = Command::new(words[0]);
        command
            .args(&words[1..])
            .args(arguments)
            .current_dir(self.folder.path())
            .stdin(Stdio::null());
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .envs(self.variables.iter().cloned());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Finished {
        let output = self.command(arguments).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Finished {
            code: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    pub fn start(&self) -> Gateway {
        self.start_with(&["serve"])
    }

    pub fn start_with(&self, arguments: &[&str]) -> Gateway {
        let output = self.path(&format!("run-{}", fastrand::u64(..)));
        let log = output.with_extension("log");
        let mut command = self.command(arguments);
        let child = command
            .stdout(File::create(&output).unwrap())
            .stderr(File::create(&log).unwrap())
            .spawn()
            .unwrap();
        let unbound = ([127, 0, 0, 1], 0).into();
        let mut gateway =
            Gateway { setup: self.clone(), public: unbound, admin: unbound, child, output };
        let line = wait_for("the gateway to listen", || {
            assert!(
                gateway.child.try_wait().unwrap().is_none(),
                "the gateway ended: {}",
                read(&log)
            );
            gateway.logged("listening").pop()
        });
        let address = |key: &str| line[key].as_str().unwrap().parse().unwrap();
        (gateway.public, gateway.admin) = (address("listen"), address("admin"));
        gateway
    }

    /// The result of a query for one number.
    pub fn count(&self, sql: &str) -> i64 {
        if let Some(mut database) = self.database() {
            return database.query_one(sql, &[]).unwrap().get(0);
        }
        let store = rusqlite::Connection::open(self.path("data/hookward.db")).unwrap();
        store.query_row(sql, [], |row| row.get(0)).unwrap()
    }

    /// Changes the store behind the gateway's back.
    pub fn execute(&self, sql: &str) {
        match self.database() {
            Some(mut database) => database.batch_execute(sql).unwrap(),
            None => {
                let store = rusqlite::Connection::open(self.path("data/hookward.db")).unwrap();
                store.execute_batch(sql).unwrap();
            }
        }
    }

    pub fn is_on_postgres(&self) -> bool {
        self.database().is_some()
    }

    pub fn stored_events(&self) -> i64 {
        self.count("SELECT count(*) FROM events")
    }
}

impl Finished {
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn fails_saying(self, parts: &[&str]) -> String {
        assert_eq!(self.code, Some(1), "{}{}", self.stdout, self.stderr);
        for part in parts {
            assert!(self.stderr.contains(part), "no {part:?} in:\n{}", self.stderr);
        }
        self.stderr
    }
}

/// Only whole lines, since the gateway may be in the middle of one.
fn read(path: &Path) -> String {
    let text = String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned();
    text[..text.rfind('\n').map_or(0, |end| end + 1)].to_owned()
}

impl Gateway {
    pub fn connect(&self) -> Connection {
        Connection::open(self.public).unwrap()
    }

    pub fn send(&self, request: &Request) -> Response {
        self.connect().send(request).unwrap()
    }

    pub fn is_ready(&self) -> bool {
        self.send(&get("/readyz")).status == 200
    }

    pub fn ask_admin(&self, request: &Request) -> Response {
        Connection::open(self.admin).unwrap().send(request).unwrap()
    }

    /// Runs another `hookward` command that can find this gateway.
    pub fn cli(&self, arguments: &[&str]) -> Finished {
        let setup = self.setup.clone().env("HOOKWARD_LISTEN", &self.public.to_string());
        setup.env("HOOKWARD_ADMIN_LISTEN", &self.admin.to_string()).run(arguments)
    }

    /// The sum of the samples whose line starts with `hookward_` and then `series`.
    pub fn metric(&self, series: &str) -> Option<f64> {
        let metrics = self.ask_admin(&get("/metrics")).body;
        let lines = metrics.lines().filter(|line| {
            line.strip_prefix("hookward_").is_some_and(|rest| rest.starts_with(series))
        });
        lines
            .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
            .reduce(|a: f64, b| a + b)
    }

    #[track_caller]
    pub fn wait_for_metric(&self, series: &str, value: u32) {
        wait_until(&format!("{series} to be {value}"), || {
            self.metric(series) == Some(value.into())
        });
    }

    /// On a slow store a gateway listens before it has read them.
    #[track_caller]
    pub fn wait_for_destinations(&self) {
        wait_until("its destinations", || self.metric("destination_up").is_some());
    }

    #[track_caller]
    pub fn wait_until_delivered(&self) {
        self.wait_for_metric("backlog_events", 0);
    }

    /// Everything printed so far, once nothing is pending: each event and its raw payload.
    pub fn printed(&self) -> Vec<(Value, String)> {
        self.wait_for_metric(r#"backlog_events{destination="stdout"}"#, 0);
        self.printed_so_far()
    }

    pub fn printed_so_far(&self) -> Vec<(Value, String)> {
        read(&self.output).lines().map(split_payload).collect()
    }

    pub fn printed_ids(&self) -> Vec<String> {
        self.printed().iter().map(|(event, _)| event["id"].as_str().unwrap().to_owned()).collect()
    }

    pub fn log(&self) -> String {
        read(&self.output.with_extension("log"))
    }

    /// The log lines that hold `text`.
    pub fn logged(&self, text: &str) -> Vec<Value> {
        let parse =
            |line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
        self.log().lines().filter(|line| line.contains(text)).map(parse).collect()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> Value {
        wait_for(&format!("a log line with {text:?}"), || self.logged(text).pop())
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGHUP with a new file, and says whether it was applied.
    pub fn reload(&self, config: &str) -> bool {
        let counts = || ["\"reloaded\"", "reload failed"].map(|text| self.logged(text).len());
        let before = counts();
        self.setup.write("hookward.toml", config);
        self.signal(Signal::HUP);
        wait_for("the reload", || Some(counts()).filter(|after| *after != before))[0] > before[0]
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the gateway to exit", || self.child.try_wait().unwrap())
    }

    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.wait_for_exit().success(), "{}", self.log());
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub fn kill_and_restart(&mut self) {
        self.kill();
        *self = self.setup.start();
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().filter(|line| !line.contains("\"receipt\"")).collect();
            eprintln!(
                "the gateway's log ends:\n{}",
                lines[lines.len().saturating_sub(20)..].join("\n")
            );
        }
    }
}
