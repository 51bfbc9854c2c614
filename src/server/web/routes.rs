//! What is served by HTTP.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Extension, Request, State, WebSocketUpgrade};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use futures_util::StreamExt;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::door::Pass;
use super::guard::Guard;
use super::{conversation, page};
use crate::server::house::House;
use crate::server::rpc::view::View;
use crate::server::rpc::{MAX_LARGE_REQUEST, MAX_REQUEST, upload};

/// A page is sent the house this often, and after a change at once, but with this pause between two.
const REFRESH: Duration = Duration::from_secs(1);
const LEAST_PAUSE: Duration = Duration::from_millis(60);
/// For the whole of a body, and for its next bytes.
const UPLOAD_TIME: Duration = Duration::from_secs(600);
const SILENCE: Duration = Duration::from_secs(15);
const POLICY: &str =
    "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'";

/// Large requests are taken two at a time, which bounds the memory and the disk.
static LARGE_REQUESTS: Semaphore = Semaphore::const_new(2);

pub async fn wait_for_room(size: usize) -> Option<SemaphorePermit<'static>> {
    (size > MAX_REQUEST).then_some(())?;
    LARGE_REQUESTS.acquire().await.ok()
}

#[derive(Clone)]
pub struct Visitor {
    pub pass: Arc<Pass>,
    pub is_encrypted: bool,
}

type Failure = (StatusCode, String);

/// Reads a body of up to `limit` bytes into `out`.
async fn receive(
    request: Request,
    limit: usize,
    out: &mut (impl AsyncWrite + Unpin),
) -> Result<Option<SemaphorePermit<'static>>, Failure> {
    let too_large = || {
        (
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("The limit is {} MiB.", limit >> 20),
        )
    };
    let too_slow = |_| {
        (
            StatusCode::REQUEST_TIMEOUT,
            "The upload has taken too long.".to_owned(),
        )
    };
    let broken = |why: &dyn std::error::Error| {
        (
            StatusCode::BAD_REQUEST,
            format!("The upload has failed: {why}"),
        )
    };
    let stated = request
        .headers()
        .get(header::CONTENT_LENGTH)
        .and_then(|own| own.to_str().ok()?.parse::<u64>().ok());
    if stated.is_some_and(|size| size > limit as u64) {
        return Err(too_large());
    }
    let read = async {
        let room = wait_for_room(stated.map_or(limit, |size| size as usize)).await;
        let mut body = request.into_body().into_data_stream();
        let mut left = limit;
        while let Some(bytes) = timeout(SILENCE, body.next()).await.map_err(too_slow)? {
            let bytes = bytes.map_err(|why| broken(&why))?;
            left = left.checked_sub(bytes.len()).ok_or_else(too_large)?;
            out.write_all(&bytes).await.map_err(|why| broken(&why))?;
        }
        out.flush().await.map_err(|why| broken(&why))?;
        Ok(room)
    };
    timeout(UPLOAD_TIME, read).await.map_err(too_slow)?
}

async fn call(State(house): State<Arc<House>>, request: Request) -> Result<Response, Failure> {
    let mut message = Vec::new();
    let _room = receive(request, MAX_LARGE_REQUEST, &mut message).await?;
    Ok(match conversation::answer(&house, None, message).await {
        Some(text) => ([(header::CONTENT_TYPE, "application/json")], text).into_response(),
        None => StatusCode::NO_CONTENT.into_response(),
    })
}

async fn converse(
    State(house): State<Arc<House>>,
    Extension(visitor): Extension<Visitor>,
    upgrade: WebSocketUpgrade,
) -> Response {
    let limited = upgrade
        .max_message_size(MAX_REQUEST)
        .max_frame_size(MAX_REQUEST);
    limited
        .read_buffer_size(4096)
        .on_upgrade(async move |socket| {
            conversation::hold(socket, house).await;
            drop(visitor);
        })
}

/// Server-sent events, since iOS refuses a WebSocket under a certificate that nobody vouches for.
/// Each is the whole house, so a slow page just gets fewer.
async fn events(State(house): State<Arc<House>>) -> impl IntoResponse {
    let next = move |notices: Option<tokio::sync::broadcast::Receiver<_>>| {
        let house = house.clone();
        async move {
            if let Some(mut notices) = notices {
                tokio::time::sleep(LEAST_PAUSE).await;
                let _ = timeout(REFRESH - LEAST_PAUSE, notices.recv()).await;
            }
            let notices = house.subscribe();
            let json = serde_json::to_string(&View::of(&house)).ok()?;
            Some((
                Ok::<_, Infallible>(format!("data: {json}\n\n")),
                Some(notices),
            ))
        }
    };
    let body = Body::from_stream(futures_util::stream::unfold(None, next));
    ([(header::CONTENT_TYPE, "text/event-stream")], body)
}

async fn recording(State(house): State<Arc<House>>, request: Request) -> Result<String, Failure> {
    let unusable = |why: anyhow::Error| (StatusCode::UNPROCESSABLE_ENTITY, format!("{why:#}"));
    let (file, path) = upload::new_file().map_err(unusable)?.into_parts();
    let _room = receive(
        request,
        upload::MAX_RECORDING,
        &mut tokio::fs::File::from_std(file),
    )
    .await?;
    let placed = tokio::task::spawn_blocking(move || upload::place_by(&house, &path)).await;
    placed
        .map_err(|why| unusable(why.into()))?
        .map_err(unusable)
}

async fn check_site(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let mut response = match guard.check_site(request.headers()) {
        Ok(()) => next.run(request).await,
        Err(denial) => denial.into_response(),
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (response.headers_mut())
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn check_token(
    State(guard): State<Arc<Guard>>,
    Extension(visitor): Extension<Visitor>,
    request: Request,
    next: Next,
) -> Response {
    match guard.check_token(request.headers(), visitor.pass.peer) {
        Ok(()) => next.run(request).await,
        Err(denial) => denial.into_response(),
    }
}

/// The token must not cross the network in the clear.
async fn require_tls(
    Extension(visitor): Extension<Visitor>,
    headers: HeaderMap,
    request: Request,
    next: Next,
) -> Response {
    if visitor.is_encrypted || visitor.pass.peer.is_loopback() {
        return next.run(request).await;
    }
    let host = headers
        .get(header::HOST)
        .and_then(|own| own.to_str().ok())
        .unwrap_or_default();
    Redirect::temporary(&format!("https://{host}{}", request.uri().path())).into_response()
}

fn api() -> Router<Arc<House>> {
    Router::new().route("/jsonrpc", get(converse).post(call))
}

pub fn for_controllers(house: Arc<House>, guard: Guard) -> Router {
    api()
        .layer(middleware::from_fn_with_state(Arc::new(guard), check_site))
        .with_state(house)
}

pub fn for_page(house: Arc<House>, guard: Guard) -> Router {
    let guard = Arc::new(guard);
    let private = api()
        .route("/events", get(events))
        .route("/recording", post(recording));
    let mut router =
        private.route_layer(middleware::from_fn_with_state(guard.clone(), check_token));
    for (path, kind, content) in page::FILES {
        router = router.route(path, get(([(header::CONTENT_TYPE, kind)], content)));
    }
    let router = router.layer(middleware::from_fn(require_tls));
    router
        .layer(middleware::from_fn_with_state(guard, check_site))
        .with_state(house)
}
