//! The load: distinct, signed Stripe events, from one thread.

use std::cell::Cell;
use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::event;
use crate::support::now;
use crate::support::senders::{STRIPE_SECRET, stripe_signature};

#[derive(Clone, Copy)]
pub struct Load<'a> {
    pub address: SocketAddr,
    pub path: &'static str,
    pub events: usize,
    pub size: usize,
    pub connections: usize,
    /// The time between events, whatever the answers do. `None` sends as fast as they come.
    pub pace: Option<Duration>,
    /// If set, each request has a TLS connection of its own.
    pub tls: Option<&'a TlsConnector>,
}

pub struct Answered {
    pub id: u64,
    pub size: usize,
    /// When it was due to be sent, so that a backlog in the sender counts as latency.
    pub sent: Instant,
    pub took: Duration,
}

pub struct Run {
    pub started: Instant,
    pub took: Duration,
    pub answers: Vec<Answered>,
}

impl Load<'_> {
    pub fn on(address: SocketAddr, events: usize) -> Self {
        Self {
            address,
            path: "/api/webhooks/stripe",
            events,
            size: event::USUAL_SIZE,
            connections: 64,
            pace: None,
            tls: None,
        }
    }

    /// Anything but a 200 ends the benchmark.
    pub fn run(self) -> Run {
        let next = Cell::new(0);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let kept = |_| async move {
                if self.tls.is_none() { Some(self.connect().await) } else { None }
            };
            let streams = join_all((0..self.connections).map(kept)).await;
            let started = Instant::now();
            let senders = streams.into_iter().map(|stream| self.send_on(stream, started, &next));
            let answers: Vec<Vec<_>> = FuturesUnordered::from_iter(senders).collect().await;
            Run {
                started,
                took: started.elapsed(),
                answers: answers.into_iter().flatten().collect(),
            }
        })
    }

    async fn connect(self) -> TcpStream {
        let stream = TcpStream::connect(self.address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        stream
    }

    async fn send_on(
        self,
        mut kept: Option<TcpStream>,
        started: Instant,
        next: &Cell<usize>,
    ) -> Vec<Answered> {
        let mut answers = Vec::new();
        while next.get() < self.events {
            let (number, id) = (next.replace(next.get() + 1), fastrand::u64(..));
            let sent = self.pace.map_or_else(Instant::now, |pace| started + pace * number as u32);
            if self.pace.is_some() {
                tokio::time::sleep_until(sent.into()).await;
            }
            let body = event::payment(id, self.size);
            match self.tls {
                Some(tls) => {
                    let stream = tls.connect("localhost".try_into().unwrap(), self.connect().await);
                    self.post(&mut stream.await.unwrap(), &body).await;
                }
                None => self.post(kept.as_mut().unwrap(), &body).await,
            }
            answers.push(Answered { id, size: body.len(), sent, took: sent.elapsed() });
        }
        answers
    }

    async fn post(self, stream: &mut (impl AsyncRead + AsyncWrite + Unpin), body: &str) {
        let time = now();
        let signature = stripe_signature(STRIPE_SECRET, time, body.as_bytes());
        let request = format!(
            "POST {} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nStripe-Signature: t={time},v1={signature}\r\nContent-Length: {}\r\n\r\n{body}",
            self.path,
            body.len(),
        );
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.flush().await.unwrap();
        // Every contestant's answer is one small JSON object.
        let mut answer = Vec::with_capacity(1024);
        while !answer.ends_with(b"}") {
            assert!(stream.read_buf(&mut answer).await.unwrap() > 0, "{}", answer.escape_ascii());
        }
        assert!(answer.starts_with(b"HTTP/1.1 200"), "{}", answer.escape_ascii());
    }
}

pub fn p99_in_ms(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times[times.len() * 99 / 100].as_secs_f64() * 1000.0
}

impl Run {
    pub fn rate(&self) -> f64 {
        self.answers.len() as f64 / self.took.as_secs_f64()
    }

    pub fn p99_in_ms(&self) -> f64 {
        p99_in_ms(self.answers.iter().map(|it| it.took).collect())
    }

    /// The bytes of all its bodies.
    pub fn size(&self) -> f64 {
        self.answers.iter().map(|it| it.size).sum::<usize>() as f64
    }

    /// Every 200 must be there.
    pub fn check(&self, kept: impl IntoIterator<Item = u64>) {
        let kept: HashSet<_> = kept.into_iter().collect();
        let missing = self.answers.iter().filter(|it| !kept.contains(&it.id)).count();
        assert_eq!(missing, 0, "events were answered 200 and are not there");
    }
}
