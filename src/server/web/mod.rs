//! The server's two TCP ports, on a thread of their own that the audio never waits for.
//!
//! ```text
//! the page's port ──── HTTP or HTTPS: the page, and the control API with a token
//!                 └─── the line: the control API for the `audiosync` command, with the key
//! the control port ─── plain lines or HTTP: the control API for anyone, as Snapcast has it
//! ```

mod conversation;
mod door;
mod guard;
pub mod line;
mod page;
mod routes;
mod secrets;

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result};
use axum::{Extension, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use self::conversation::{Lines, WORKERS};
use self::door::Pass;
use self::guard::Guard;
use self::routes::Visitor;
use super::house::House;
use crate::group::wire::Key;

pub const DEFAULT_PAGE_PORT: u16 = 4950;
pub const DEFAULT_CONTROL_PORT: u16 = 1705;
/// The one method that only those with the key can call.
pub const GET_TOKEN: &str = "House.GetToken";
const TLS_HANDSHAKE: u8 = 0x16;
/// For the first byte, the handshake, and the head of each request.
const PATIENCE: Duration = Duration::from_secs(10);
/// A controller that is silent for this long is taken for one that only listens.
const SPEAKS_WITHIN: Duration = Duration::from_millis(500);
const MAX_HEAD: usize = 64 << 10;

pub struct Settings {
    /// Without one, the usual port is taken, or any if that is not free.
    pub page_port: Option<u16>,
    pub has_page: bool,
    pub control: Option<SocketAddr>,
    pub host_names: Vec<String>,
    pub state: Option<PathBuf>,
}

/// The ports are taken, but nobody is answered yet.
pub struct Doors {
    page: TcpListener,
    control: Option<TcpListener>,
    settings: Settings,
    pub page_address: SocketAddr,
    /// Absent if there is no page.
    pub token: Option<String>,
    /// It costs memory, so a page on loopback does without until it is asked for.
    tls: OnceLock<Option<TlsAcceptor>>,
}

fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let listener =
        TcpListener::bind(address).and_then(|own| own.set_nonblocking(true).map(|()| own));
    listener
        .map_err(|why| anyhow::anyhow!("cannot listen on {address}: {why}; choose another {flag}"))
}

async fn serve_http(
    connection: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: Router,
    pass: Pass,
    is_encrypted: bool,
) -> Option<()> {
    let visitor = Visitor {
        pass: Arc::new(pass),
        is_encrypted,
    };
    let service = TowerToHyperService::new(router.layer(Extension(visitor)));
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .max_buf_size(MAX_HEAD);
    http.serve_connection(TokioIo::new(connection), service)
        .with_upgrades()
        .await
        .ok()
}

struct Host {
    doors: Doors,
    house: Arc<House>,
    key: Key,
    page: Router,
    control: Router,
}

impl Host {
    async fn at_page_port(self: Arc<Self>, connection: TcpStream, pass: Pass) -> Option<()> {
        match door::first_byte(&connection, PATIENCE).await? {
            line::MARK => {
                line::attend(connection, &self.key, routes::wait_for_room, |own| {
                    self.answer_command(own)
                })
                .await
            }
            _ if !self.doors.settings.has_page => None,
            TLS_HANDSHAKE => {
                let Doors { tls, settings, .. } = &self.doors;
                let tls = tls.get_or_init(|| secrets::tls(settings.state.as_deref()).ok());
                let connection =
                    tokio::time::timeout(PATIENCE, tls.as_ref()?.accept(connection)).await;
                serve_http(connection.ok()?.ok()?, self.page.clone(), pass, true).await
            }
            _ => serve_http(connection, self.page.clone(), pass, false).await,
        }
    }

    async fn answer_command(&self, message: Vec<u8>) -> Option<String> {
        const SHORT: usize = 200;
        let access = json!({"token": self.doors.token, "address": self.doors.page_address.ip()});
        let short = (message.len() < SHORT).then(|| serde_json::from_slice::<Value>(&message).ok());
        match short.flatten().filter(|own| own["method"] == GET_TOKEN) {
            Some(request) => {
                Some(json!({"jsonrpc": "2.0", "id": request["id"], "result": access}).to_string())
            }
            None => conversation::answer(&self.house, None, message).await,
        }
    }

    async fn at_control_port(self: Arc<Self>, connection: TcpStream, pass: Pass) -> Option<()> {
        match door::first_byte(&connection, SPEAKS_WITHIN).await {
            Some(b'A'..=b'Z') => serve_http(connection, self.control.clone(), pass, false).await,
            Some(TLS_HANDSHAKE) => None,
            _ => conversation::hold(Lines::new(connection), self.house.clone()).await,
        }
    }
}

impl Doors {
    /// `server` is where the speakers find it.
    pub fn open(server: SocketAddr, settings: Settings) -> Result<Self> {
        let control = settings
            .control
            .map(|own| listen(own, "--control-port"))
            .transpose()?;
        let at = |port: u16| {
            let mut address = server;
            address.set_port(port);
            listen(address, "--page-port")
        };
        let page = settings
            .page_port
            .map_or_else(|| at(DEFAULT_PAGE_PORT).or_else(|_| at(0)), at)?;
        let state = settings.state.as_deref();
        let tls = OnceLock::new();
        if settings.has_page && !server.ip().is_loopback() {
            let made = secrets::tls(state)?;
            tls.get_or_init(|| Some(made));
        }
        Ok(Self {
            page_address: page.local_addr()?,
            token: settings
                .has_page
                .then(|| secrets::token(state))
                .transpose()?,
            page,
            control,
            settings,
            tls,
        })
    }

    pub fn control_address(&self) -> Option<SocketAddr> {
        self.control.as_ref()?.local_addr().ok()
    }

    /// They are answered from now on, until the process ends.
    pub fn serve(self, house: Arc<House>) -> Result<()> {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = (runtime
            .enable_all()
            .max_blocking_threads(WORKERS)
            .thread_name("control-work"))
        .build()?;
        let entered = runtime.enter();
        let adopt = |own: &TcpListener| tokio::net::TcpListener::from_std(own.try_clone()?);
        let page = adopt(&self.page)?;
        let control = self.control.as_ref().map(adopt).transpose()?;
        let names = &self.settings.host_names;
        let host = Arc::new(Host {
            page: routes::for_page(house.clone(), Guard::new(names, self.token.clone())),
            control: routes::for_controllers(house.clone(), Guard::new(names, None)),
            key: house.transmitter.node.key.clone().unwrap_or_default(),
            house,
            doors: self,
        });
        if let Some(control) = control {
            let host = host.clone();
            tokio::spawn(door::keep(control, move |connection, pass| {
                host.clone().at_control_port(connection, pass)
            }));
        }
        drop(entered);
        let work = move || {
            runtime.block_on(door::keep(page, move |connection, pass| {
                host.clone().at_page_port(connection, pass)
            }))
        };
        let thread = std::thread::Builder::new().name("control".to_owned());
        thread
            .spawn(work)
            .map(drop)
            .context("cannot start a thread")
    }
}
