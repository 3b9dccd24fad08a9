//! The process of a gateway: wiring its parts together, and stopping them on SIGTERM or SIGINT.

mod reload;

use std::collections::{HashMap, HashSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use arc_swap::ArcSwap;
pub use reload::ConfigLoader;
use reload::Reloader;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::{self, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::info;

use crate::admin::{self, Admin};
use crate::catch_up::Fetcher;
use crate::config::{self, Config};
use crate::delivery::{Dispatcher, Workers};
use crate::ingress::Ingress;
use crate::net::server;
use crate::rejections::RejectionLog;
use crate::store::{Partition, RetentionClock, Store};
use crate::support::secret::Secret;
use crate::support::time;
use crate::telemetry::metrics::Metrics;
use crate::telemetry::spans::Tracer;

pub async fn serve(loader: ConfigLoader, mut config: Config) -> anyhow::Result<()> {
    let (terminate, interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let hang_up = signal(SignalKind::hangup())?;
    reload::fit_to_file_limit(&mut config);
    let first = Arc::new(config);
    let config = Arc::new(ArcSwap::new(first.clone()));

    let store = Store::open(&first.store.location, first.store.min_free).await;
    let store = store
        .map_err(|error| anyhow!("cannot open the store {}: {error}", first.store.location))?;
    let bind =
        |address| server::bind(address).with_context(|| format!("cannot listen on {address}"));
    let (public, private) = (bind(first.server.listen)?, bind(first.admin.listen)?);

    let (metrics, tracer) = (Arc::new(Metrics::new()), Tracer::start(&first.tracing));
    let (draining, stopping) = (CancellationToken::new(), CancellationToken::new());
    let dispatcher = Arc::new(Dispatcher::new(
        store.clone(),
        metrics.clone(),
        tracer.clone(),
        &first.destinations,
        &first.subscriptions,
    ));
    let rejections = Arc::new(RejectionLog::new(store.clone(), metrics.clone(), config.clone()));
    let ingress = Arc::new(Ingress::new(
        first.clone(),
        store.clone(),
        rejections.clone(),
        metrics.clone(),
        tracer,
        draining.clone(),
    ));
    let fetcher = Arc::new(Fetcher::new(store.clone(), config.clone()));
    let admin = Arc::new(Admin {
        fetcher: fetcher.clone(),
        payload_reads: Default::default(),
        config: config.clone(),
        store: store.clone(),
        dispatcher: dispatcher.clone(),
        rejections: rejections.clone(),
        ingress: ingress.clone(),
        metrics: metrics.clone(),
        public_address: public.local_addr()?,
        own_token: own_token(&first)?,
    });

    // If the database is unreachable, or very many events are held, a later refresh carries on.
    let _ = timeout(Duration::from_secs(2), dispatcher.refresh()).await;
    let (mut workers, mut served) =
        (Workers::new(dispatcher.clone()), dispatcher.watch_destinations());
    workers.apply(&dispatcher.destinations());
    reload::log_warnings(&first, &dispatcher).await;
    if let Some(notice) = first.edition_notice() {
        info!("{notice}");
    }
    let (mut listeners, mut chores) = (Tasks::default(), Tasks::default());
    if let Some((acme, tls)) = first.server.acme.clone().zip(first.server.tls.clone()) {
        acme.restore(&tls);
        chores.start("renewing the certificate", acme.keep_renewing(tls));
    }
    drop(first);

    info!(listen = %public.local_addr()?, admin = %private.local_addr()?, version = env!("CARGO_PKG_VERSION"), "listening");
    listeners
        .start("the public listener", server::serve(public, ingress.clone(), stopping.clone()));
    listeners.start("the admin listener", server::serve(private, admin, stopping.clone()));
    chores.start("the poll for due events", dispatcher.clone().keep_polling());
    chores.start("retention", keep_pruning(config.clone(), store.clone(), dispatcher.clone()));
    chores.start("the log of refusals", rejections.clone().keep_writing());
    chores.start("catch-up", fetcher.keep_to_schedule());
    let reloader = Reloader {
        loader,
        config: config.clone(),
        ingress,
        dispatcher: dispatcher.clone(),
        metrics,
    };
    chores.start("reloading", reloader.run(hang_up));

    // A gateway that has lost any of its parts would look alive and be useless, so it exits.
    let mut told_to_stop = pin!(drain_on_signal(terminate, interrupt, &config, &draining));
    let dead = loop {
        tokio::select! {
            () = &mut told_to_stop => break None,
            _ = served.changed() => workers.apply(&dispatcher.destinations()),
            () = store.ended() => break Some("the store's writer".to_owned()),
            Some(name) = listeners.next_to_end() => break Some(name.to_owned()),
            Some(name) = chores.next_to_end() => break Some(name.to_owned()),
            name = workers.death() => break Some(format!("delivery to {name}")),
        }
    };
    if let Some(part) = dead {
        return Err(anyhow!("{part} stopped unexpectedly"));
    }

    info!("stopping");
    draining.cancel();
    stopping.cancel();
    drop(chores);
    // The listeners stop before the schedulers, so that the last requests are stored and can
    // still be delivered.
    while listeners.next_to_end().await.is_some() {}
    let _ = tokio::join!(workers.stop(), timeout(Duration::from_secs(5), rejections.finish()));
    store.close();
    let _ = timeout(Duration::from_secs(2), store.ended()).await;
    info!("stopped");
    Ok(())
}

/// Resolves when the gateway should stop. After SIGTERM it first serves on for `server.drain` while it
/// says that it is not ready, so that a load balancer can notice. SIGINT, or a second signal, cuts that short.
async fn drain_on_signal(
    mut terminate: Signal,
    mut interrupt: Signal,
    config: &config::Current,
    draining: &CancellationToken,
) {
    let drained = async {
        terminate.recv().await;
        let drain = config.load().server.drain;
        if !drain.is_zero() {
            info!(seconds = drain.as_secs_f64(), "draining: not ready, and still serving");
            draining.cancel();
            let _ = timeout(drain, terminate.recv()).await;
        }
    };
    tokio::select! {
        () = drained => {}
        _ = interrupt.recv() => {}
    }
}

/// The admin token that is kept beside a SQLite store, unless the configuration names one.
fn own_token(config: &Config) -> anyhow::Result<Option<Secret>> {
    let Some(store) = config.store.location.file().filter(|_| config.admin.token.is_none()) else {
        return Ok(None);
    };
    let file = admin::token::path_beside(store);
    admin::token::read_or_make(&file)
        .map(Some)
        .with_context(|| format!("cannot keep the admin token in {}", file.display()))
}

async fn keep_pruning(config: config::Current, store: Store, dispatcher: Arc<Dispatcher>) {
    let (mut clock, mut warned) = (RetentionClock::default(), HashSet::new());
    loop {
        let config = config.load_full();
        // The store has logged any failure, and the next pass picks up where this one stopped.
        if let Some(_lease) = store.lease("(retention)", Partition::WHOLE).await
            && let Ok(now) = clock.now(&store).await
        {
            let _ = dispatcher.discard_orphaned_backlogs().await;
            let _ = dispatcher.expire_backlogs(&config.subscriptions, now, &mut warned).await;
            let _ = store.prune(now, config.store.retention, config.store.payload_retention).await;
            let _ = store.expire_rejections(now, config.rejections).await;
            let _ = store.expire_audit_entries(time::before(now, config.admin.keep_audit)).await;
            let _ = store.shrink().await;
            store.finish_upgrade().await;
        }
        let shortest = config.rejections.keep.min(config.subscriptions.keep_backlog);
        sleep((shortest / 10).clamp(Duration::from_millis(100), Duration::from_mins(1))).await;
    }
}

/// Tasks that are known by name, and end when this is dropped.
#[derive(Default)]
struct Tasks {
    running: JoinSet<()>,
    names: HashMap<task::Id, &'static str>,
}

impl Tasks {
    fn start(&mut self, name: &'static str, part: impl Future<Output = ()> + Send + 'static) {
        self.names.insert(self.running.spawn(part).id(), name);
    }

    async fn next_to_end(&mut self) -> Option<&'static str> {
        let ended = self.running.join_next_with_id().await?;
        self.names.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id))
    }
}
