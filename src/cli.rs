//! The command line.

mod audit;
mod catch_up;
mod client;
mod copies;
mod destinations;
mod doctor;
mod erase;
mod events;
mod find;
mod follow;
mod init;
mod keygen;
mod listen;
mod provider_trial;
mod providers;
mod rejections;
mod send;
mod status;
mod table;

use std::fs;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{CommandFactory, Parser, Subcommand};
use client::{Client, Remote};

use crate::admin::audit::AuditFilter;
use crate::admin::sources::Window;
use crate::app::{ConfigLoader, serve};
use crate::config::{Config, Needs};
use crate::net::tls;
use crate::support::text;
use crate::telemetry::logging;

/// An inbound webhook gateway: verifies, stores, then publishes normalized events.
#[derive(Parser)]
#[command(name = "hookward", version)]
struct Cli {
    /// The configuration file. Without one, the environment alone is read
    #[arg(short, long, global = true, env = "HOOKWARD_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a short configuration file, and say what to do next
    Init {
        /// Who will send webhooks; `hookward providers` lists the names
        #[arg(value_name = "PROVIDER", default_value = "stripe")]
        providers: Vec<String>,
    },
    /// Run the gateway
    Serve {
        /// Also write events to stdout as JSON lines, to try it with no broker
        #[arg(long)]
        print: bool,
    },
    /// Check the configuration and report everything wrong with it
    Check,
    /// Try the store, the destinations, the certificate and the clock; exits with 1 if any fails
    ///
    /// It sends no event and leaves the store as it is. On RabbitMQ it declares the exchanges and
    /// queues, as the gateway would. Run it as the gateway's user, with the same environment.
    Doctor(doctor::Doctor),
    /// Sign a sample event and post it to a running gateway
    Send(send::Send),
    /// Show a running gateway's status; exits with 1 if something needs attention
    Status(Remote),
    /// Show everything about one booking, candidate, payment, check or event; fails if there is nothing
    Find {
        /// Its id, exactly
        #[arg(value_name = "REF")]
        reference: String,
        #[command(flatten)]
        remote: Remote,
    },
    /// Fetch from a provider the events whose webhooks never arrived
    CatchUp {
        source: String,
        #[command(flatten)]
        window: Window,
        #[command(flatten)]
        remote: Remote,
    },
    /// Show which token changed, replayed, erased or read what
    Audit {
        #[command(flatten)]
        filter: AuditFilter,
        /// How many to show at most
        #[arg(long, short = 'n', default_value_t = 50)]
        limit: usize,
        #[command(flatten)]
        remote: Remote,
    },
    /// Copy a gateway's events to a program on this machine, as they arrive
    Listen(listen::Listen),
    /// Find, replay and erase events
    Events(Remotely<events::Events>),
    /// See why requests were refused, and rescue them
    Rejections(Remotely<rejections::Rejections>),
    /// Manage destinations and their pending and dead deliveries
    Destinations(Remotely<destinations::Destinations>),
    /// Manage HTTP subscriptions
    Webhooks(Remotely<destinations::Webhooks>),
    /// Print the admin token, for the console and the API
    Token,
    /// List or search the providers, explain how to connect one, or test a provider file
    #[command(args_conflicts_with_subcommands = true)]
    Providers {
        /// The provider to explain, or words to search for
        name: Vec<String>,
        /// Search, even if a provider has this very name
        #[arg(long, short)]
        search: bool,
        #[command(subcommand)]
        command: Option<provider_trial::Command>,
    },
    /// Make a key pair with which `send` can stand in for a provider that signs with a private key
    Keygen {
        provider: String,
        /// Where to write the private key
        file: PathBuf,
    },
    /// Copy the store consistently, also while a gateway is using it
    Backup {
        /// Where to write the copy; it must not exist
        file: PathBuf,
    },
    /// Copy a stopped gateway's SQLite store into an empty PostgreSQL database
    Migrate {
        /// The SQLite file
        #[arg(long, value_name = "PATH")]
        from: PathBuf,
        /// The database, as postgres://...
        #[arg(long, value_name = "URL", env = "HOOKWARD_STORE_URL", hide_env_values = true)]
        to: String,
    },
    /// Compress the events that an earlier release stored, and give unused space back to the disk
    ///
    /// With SQLite, stop the gateway first. With PostgreSQL the gateways can go on running, and
    /// afterwards the earlier release can no longer use the database.
    Compact,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command
    Man {
        /// Where to write them
        folder: PathBuf,
    },
}

/// A command that is carried out by a running gateway.
#[derive(clap::Args)]
struct Remotely<C: Subcommand> {
    #[command(flatten)]
    remote: Remote,
    #[command(subcommand)]
    command: C,
}

/// Runs the program with the process's arguments.
#[must_use]
pub fn run() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    tls::install_provider();
    match command.run(config.as_deref(), &mut io::stdout()) {
        Ok(code) => code,
        // A broken pipe means that the reader, such as `head`, has all it wanted.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let lines: Vec<_> = format!("{error:#}")
                .lines()
                .map(|line| text::printable(line).into_owned())
                .collect();
            let _ = writeln!(io::stderr(), "error: {}", lines.join("\n"));
            ExitCode::FAILURE
        }
    }
}

impl Command {
    fn run(self, config_file: Option<&Path>, out: &mut impl Write) -> anyhow::Result<ExitCode> {
        let without_secrets = || Config::load(config_file, Needs::NoSecrets);
        let client = |remote| Client::new(&Config::load(config_file, Needs::Admin)?, &remote);
        match self {
            Self::Init { providers } => init::run(config_file, &providers, out)?,
            Self::Serve { print } => {
                return run_gateway(ConfigLoader { file: config_file.map(Path::to_owned), print });
            }
            Self::Check => check(config_file, out)?,
            Self::Doctor(doctor) => {
                doctor.run(&Config::load(config_file, Needs::Everything)?, out)?
            }
            Self::Send(send) => send.run(config_file, out)?,
            Self::Status(remote) => status::run(&client(remote)?, out)?,
            Self::Find { reference, remote } => find::run(&client(remote)?, reference, out)?,
            Self::CatchUp { source, window, remote } => {
                catch_up::run(&client(remote)?, &source, &window, out)?
            }
            Self::Audit { filter, limit, remote } => {
                audit::run(&client(remote)?, &filter, limit, out)?
            }
            Self::Listen(listen) => listen.run(&Config::load(config_file, Needs::Admin)?, out)?,
            Self::Events(it) => it.command.run(&client(it.remote)?, out)?,
            Self::Rejections(it) => it.command.run(&client(it.remote)?, out)?,
            Self::Destinations(it) => it.command.run(&client(it.remote)?, out)?,
            Self::Webhooks(it) => it.command.run(&client(it.remote)?, out)?,
            Self::Token => writeln!(
                out,
                "{}",
                client::token(&Config::load(config_file, Needs::Admin)?)?.expose_text()
            )?,
            Self::Providers { command: Some(command), .. } => command.run(out)?,
            Self::Providers { name, search, .. } => {
                providers::run(&without_secrets()?, &name, search, out)?
            }
            Self::Keygen { provider, file } => {
                keygen::run(&without_secrets()?, &provider, &file, out)?
            }
            Self::Backup { file } => {
                copies::backup(&Config::load(config_file, Needs::Store)?, &file, out)?
            }
            Self::Migrate { from, to } => copies::migrate(&from, &to, out)?,
            Self::Compact => copies::compact(&Config::load(config_file, Needs::Store)?, out)?,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "hookward", &mut script);
                out.write_all(&script)?;
            }
            Self::Man { folder } => fs::create_dir_all(&folder)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
                .with_context(|| format!("cannot write to {}", folder.display()))?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn run_gateway(loader: ConfigLoader) -> anyhow::Result<ExitCode> {
    let config = loader.load()?;
    logging::start(config.log)?;
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let result = runtime.block_on(serve(loader, config));
    // A thread stuck on a full stdout pipe must not keep the process alive.
    runtime.shutdown_timeout(Duration::from_millis(200));
    let result = result.inspect_err(|error| tracing::error!("{error:#}"));
    logging::flush();
    Ok(result.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

fn confirm(question: &str, is_confirmed: bool) -> anyhow::Result<()> {
    if is_confirmed {
        return Ok(());
    }
    ensure!(io::stdin().is_terminal(), "{question} Pass --yes to confirm");
    write!(io::stderr(), "{question} [y/N] ")?;
    let answer = io::stdin().lines().next().transpose()?.unwrap_or_default();
    ensure!(matches!(answer.trim(), "y" | "Y" | "yes"), "nothing was done");
    Ok(())
}

fn check(config_file: Option<&Path>, out: &mut impl Write) -> anyhow::Result<()> {
    let config = Config::load(config_file, Needs::Everything)?;
    for (name, source) in &config.sources {
        writeln!(
            out,
            "source       {name} ({}) at {} /api/webhooks/{name}",
            source.provider.name,
            Vec::from_iter(source.provider.methods.iter().map(http::Method::as_str)).join(" or ")
        )?;
        if let Some(proxy) = config.proxies.get(name) {
            writeln!(out, "             proxied to {}", proxy.url.origin().ascii_serialization())?;
        }
    }
    for destination in &config.destinations {
        writeln!(out, "destination  {} ({})", destination.name, destination.kind)?;
    }
    writeln!(out, "store        {}", config.store.location)?;
    for warning in config.warnings(&config.destinations) {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    if let Some(notice) = config.edition_notice() {
        writeln!(io::stderr(), "note: {notice}")?;
    }
    if config_file.is_none() {
        writeln!(out, "No file was read, so all of this comes from the environment.")?;
    }
    Ok(writeln!(out, "The configuration is valid.")?)
}
