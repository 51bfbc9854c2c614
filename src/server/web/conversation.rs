//! A controller that stays connected, by plain TCP or by a WebSocket: its requests and its notifications.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::extract::ws::{Message, WebSocket};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::time::{MissedTickBehavior, interval};

use crate::server::control::Event;
use crate::server::house::{Caller, House, Notice};
use crate::server::rpc::{self, MAX_REQUEST};

/// Between two messages of one controller. Those that come faster wait.
const PACE: Duration = Duration::from_millis(2);

/// Threads for requests and uploads.
pub const WORKERS: usize = 4;

pub trait Wire: Send {
    /// `None` at the end. Nothing is lost if the wait is given up.
    fn receive(&mut self) -> impl Future<Output = Option<Vec<u8>>> + Send;
    fn transmit(&mut self, text: String) -> impl Future<Output = Option<()>> + Send;
}

/// A message on each line.
pub struct Lines {
    connection: BufReader<TcpStream>,
    line: Vec<u8>,
}

impl Lines {
    pub fn new(connection: TcpStream) -> Self {
        Self {
            connection: BufReader::new(connection),
            line: Vec::new(),
        }
    }
}

impl Wire for Lines {
    async fn receive(&mut self) -> Option<Vec<u8>> {
        let room = (MAX_REQUEST + 1 - self.line.len()) as u64;
        (&mut self.connection)
            .take(room)
            .read_until(b'\n', &mut self.line)
            .await
            .ok()?;
        // A browser may have waited before it spoke. The body of its request must not be obeyed.
        let is_http = self
            .line
            .trim_ascii_end()
            .rsplit(|&byte| byte == b' ')
            .next()?
            .starts_with(b"HTTP/");
        (!self.line.is_empty() && !is_http).then(|| std::mem::take(&mut self.line))
    }

    async fn transmit(&mut self, text: String) -> Option<()> {
        self.connection
            .write_all((text + "\r\n").as_bytes())
            .await
            .ok()
    }
}

impl Wire for WebSocket {
    async fn receive(&mut self) -> Option<Vec<u8>> {
        Some(match self.recv().await?.ok()? {
            message @ (Message::Text(_) | Message::Binary(_)) => message.into_data().into(),
            // A ping is answered by itself, but must keep to the pace too.
            _ => Vec::new(),
        })
    }

    async fn transmit(&mut self, text: String) -> Option<()> {
        self.send(Message::text(text)).await.ok()
    }
}

/// Off the thread that serves the connections, since it takes locks and may decode.
pub async fn answer(
    house: &Arc<House>,
    caller: Option<Caller>,
    message: Vec<u8>,
) -> Option<String> {
    // The work goes on if its caller leaves, so only as many are let in as can run.
    static PLACES: Semaphore = Semaphore::const_new(WORKERS - 1);
    let place = PLACES.acquire().await;
    let house = house.clone();
    let answered = tokio::task::spawn_blocking(move || {
        let _place = place;
        rpc::answer(&house, caller, &message)
    });
    answered
        .await
        .unwrap_or_else(|_| Some(rpc::refusal("the server has failed on it")))
}

struct Listening {
    house: Arc<House>,
    notices: Receiver<Notice>,
}

impl Listening {
    /// The whole state, in place of the notices that were missed.
    fn catch_up(&mut self) -> Notice {
        self.notices = self.house.subscribe();
        Notice {
            event: Event::Layout,
            model: self.house.model(),
            caller: None,
        }
    }

    async fn next(&mut self) -> Option<Notice> {
        match self.notices.recv().await {
            Err(RecvError::Lagged(_)) => Some(self.catch_up()),
            notice => notice.ok(),
        }
    }

    fn waiting(&mut self) -> Vec<Notice> {
        let count = self.notices.len();
        let next = || match self.notices.try_recv() {
            Err(TryRecvError::Lagged(_)) => Some(self.catch_up()),
            notice => notice.ok(),
        };
        std::iter::from_fn(next).take(count).collect()
    }
}

pub async fn hold(mut wire: impl Wire, house: Arc<House>) -> Option<()> {
    static CALLERS: AtomicU64 = AtomicU64::new(0);
    let caller = Caller(CALLERS.fetch_add(1, Ordering::Relaxed));
    let told = move |notice: &Notice| rpc::notification(notice, caller);
    let mut listening = Listening {
        notices: house.subscribe(),
        house: house.clone(),
    };
    let mut pace = interval(PACE);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let message = tokio::select! {
            biased;
            notice = listening.next() => {
                if let Some(text) = told(&notice?) {
                    wire.transmit(text).await?;
                }
                continue;
            }
            message = wire.receive() => message?,
        };
        if message.len() > MAX_REQUEST {
            let why = "a line has at most 64 KiB; send an announcement by POST";
            return wire.transmit(rpc::refusal(why)).await;
        }
        pace.tick().await;
        if message.trim_ascii().is_empty() {
            continue;
        }
        let answer = answer(&house, Some(caller), message).await;
        // The answer takes the place of the caller's own notice, so that nothing older comes after it.
        let notices = listening.waiting();
        let own = notices.iter().rposition(|own| own.caller == Some(caller));
        let (before, after) = notices.split_at(own.unwrap_or(0));
        let texts = before
            .iter()
            .map(told)
            .chain([answer])
            .chain(after.iter().map(told));
        for text in Vec::from_iter(texts.flatten()) {
            wire.transmit(text).await?;
        }
    }
}
