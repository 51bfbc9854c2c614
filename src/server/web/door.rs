//! Takes the connections of one TCP port, as many as its limits allow.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::net::sockopt;
use tokio::net::{TcpListener, TcpStream};

const MAX_CONNECTIONS: usize = 256;
const MAX_FROM_ONE: usize = 64;
/// A peer that answers nothing, or takes nothing, for this long is dropped by the kernel.
const DEAD: Duration = Duration::from_secs(30);
/// After a failure to accept, such as for want of files.
const PAUSE: Duration = Duration::from_millis(200);

type Counts = Arc<Mutex<HashMap<IpAddr, usize>>>;

/// A connection counts for as long as this lives.
pub struct Pass {
    pub peer: IpAddr,
    counts: Counts,
}

impl Pass {
    fn issue(peer: IpAddr, counts: &Counts) -> Option<Self> {
        let mut held = counts.lock().unwrap();
        let has_room = held.values().sum::<usize>() < MAX_CONNECTIONS
            && held.get(&peer).is_none_or(|&own| own < MAX_FROM_ONE);
        has_room.then(|| {
            *held.entry(peer).or_default() += 1;
            Self {
                peer,
                counts: counts.clone(),
            }
        })
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let mut counts = self.counts.lock().unwrap();
        counts.entry(self.peer).and_modify(|count| *count -= 1);
        counts.retain(|_, count| *count > 0);
    }
}

fn set_up(connection: &TcpStream) -> std::io::Result<()> {
    connection.set_nodelay(true)?;
    sockopt::set_socket_keepalive(connection, true)?;
    sockopt::set_tcp_keepidle(connection, DEAD)?;
    sockopt::set_tcp_keepintvl(connection, DEAD / 6)?;
    Ok(sockopt::set_tcp_user_timeout(
        connection,
        DEAD.as_millis() as u32,
    )?)
}

pub async fn keep<F>(listener: TcpListener, attend: impl Fn(TcpStream, Pass) -> F)
where
    F: Future<Output: Send> + Send + 'static,
{
    let counts = Counts::default();
    loop {
        let Ok((connection, peer)) = listener.accept().await else {
            tokio::time::sleep(PAUSE).await;
            continue;
        };
        let pass = Pass::issue(peer.ip().to_canonical(), &counts);
        if let Some(pass) = pass.filter(|_| set_up(&connection).is_ok()) {
            tokio::spawn(attend(connection, pass));
        }
    }
}

/// The first byte tells the protocols of one port apart. It is left to be read.
pub async fn first_byte(connection: &TcpStream, patience: Duration) -> Option<u8> {
    let mut byte = [0];
    let count = tokio::time::timeout(patience, connection.peek(&mut byte)).await;
    (count.ok()?.ok()? == 1).then_some(byte[0])
}
