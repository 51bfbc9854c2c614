//! A controller that stays connected, by plain TCP or by a WebSocket: its requests and its notifications.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::extract::ws::{Message, WebSocket};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{MissedTickBehavior, interval};

use crate::server::control::Event;
use crate::server::house::{Caller, House, Notice};
use crate::server::rpc::{self, MAX_REQUEST};

/// Between two messages of one controller. Those that come faster wait.
const PACE: Duration = Duration::from_millis(2);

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
        loop {
            if let message @ (Message::Text(_) | Message::Binary(_)) = self.recv().await?.ok()? {
                return Some(message.into_data().into());
            }
        }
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
    let house = house.clone();
    let answered = tokio::task::spawn_blocking(move || rpc::answer(&house, caller, &message));
    answered
        .await
        .unwrap_or_else(|_| Some(rpc::refusal("the server has failed on it")))
}

pub async fn hold(mut wire: impl Wire, house: Arc<House>) -> Option<()> {
    static CALLERS: AtomicU64 = AtomicU64::new(0);
    let caller = Caller(CALLERS.fetch_add(1, Ordering::Relaxed));
    let mut notices = house.subscribe();
    let mut pace = interval(PACE);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let text = tokio::select! {
            biased;
            notice = notices.recv() => match notice {
                Ok(notice) => rpc::notification(&notice, caller),
                Err(RecvError::Lagged(_)) => {
                    notices = notices.resubscribe();
                    let model = house.model();
                    rpc::notification(&Notice { event: Event::Layout, model, caller: None }, caller)
                }
                Err(RecvError::Closed) => return None,
            },
            message = wire.receive() => {
                let message = message?;
                if message.len() > MAX_REQUEST {
                    let why = "a line has at most 64 KiB; send an announcement by POST";
                    return wire.transmit(rpc::refusal(why)).await;
                }
                pace.tick().await;
                match message.trim_ascii() {
                    [] => None,
                    _ => answer(&house, Some(caller), message).await,
                }
            }
        };
        if let Some(text) = text {
            wire.transmit(text).await?;
        }
    }
}
