//! `hookward backup`, `hookward migrate` and `hookward compact`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressStyle};

use crate::config::Config;
use crate::store::{self, Imported, Location};

pub fn backup(config: &Config, to: &Path, out: &mut impl Write) -> anyhow::Result<()> {
    let from = config
        .store
        .location
        .file()
        .context("the store is in PostgreSQL; back it up with pg_dump")?;
    size_of(from)?;
    ensure!(!to.exists(), "{} already exists; name a new file", to.display());
    store::backup(from, to)
        .with_context(|| format!("cannot copy {} to {}", from.display(), to.display()))?;
    Ok(writeln!(out, "Copied {} to {}.", from.display(), to.display())?)
}

pub fn migrate(from: &Path, to: &str, out: &mut impl Write) -> anyhow::Result<()> {
    let Location::Postgres(to) = Location::parse(to, Path::new("")).map_err(anyhow::Error::msg)?
    else {
        bail!("--to must be a URL that starts with postgres://");
    };
    let progress = Progress::of("rows")?;
    let import = store::import(from, &to, |done, total| progress.show(done, total));
    let imported = tokio::runtime::Runtime::new()?.block_on(import);
    drop(progress);
    Ok(match imported.map_err(|error| anyhow::anyhow!("{error}"))? {
        Imported::Now { events } => writeln!(
            out,
            "Copied {events} events. Point store.url at the database; {} is unchanged.",
            from.display()
        ),
        Imported::Before => writeln!(out, "This store is already in the database."),
    }?)
}

pub fn compact(config: &Config, out: &mut impl Write) -> anyhow::Result<()> {
    let progress = Progress::of("events")?;
    let report = match &config.store.location {
        Location::File(path) => {
            let before = size_of(path)?;
            let show = |done, total| {
                progress.show(done, total);
                if done == total {
                    progress.bar.suspend(|| drop(writeln!(io::stderr(), "Rewriting the file.")));
                }
            };
            store::compact_sqlite(path, show)
                .with_context(|| format!("cannot compact {}", path.display()))?;
            format!("{} went from {before} to {}.", path.display(), size_of(path)?)
        }
        Location::Postgres(url) => {
            let compact = store::compact_postgres(url, |done, total| progress.show(done, total));
            tokio::runtime::Runtime::new()?
                .block_on(compact)
                .map_err(|error| anyhow::anyhow!("the database: {error}"))?;
            "The payloads are compressed, and new ones will be. PostgreSQL reuses the space that this freed.\n\
             To give it back to the disk, stop the gateways and run: VACUUM FULL hookward.payloads"
                .to_owned()
        }
    };
    drop(progress);
    Ok(writeln!(out, "{report}")?)
}

fn size_of(store: &Path) -> anyhow::Result<ByteSize> {
    let file = store.metadata().with_context(|| {
        format!(
            "there is no store at {}; pass the gateway's --config, or set HOOKWARD_STORE_URL",
            store.display()
        )
    })?;
    Ok(ByteSize(file.len()))
}

/// A bar on a terminal, and otherwise a line for each tenth.
struct Progress {
    bar: ProgressBar,
    unit: &'static str,
}

impl Progress {
    fn of(unit: &'static str) -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("{bar:40} {pos}/{len} {msg}, {eta} left")?;
        Ok(Self { bar: ProgressBar::new(0).with_style(style).with_message(unit), unit })
    }

    fn show(&self, done: u64, total: u64) {
        let tenths = |count| count * 10 / total.max(1);
        if self.bar.is_hidden() && tenths(done) > tenths(self.bar.position()) {
            let _ = writeln!(io::stderr(), "{done} of {total} {}", self.unit);
        }
        self.bar.set_length(total);
        self.bar.set_position(done);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
