//! Passes datagrams on, on loopback, and can lose or delay them.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

/// Decides what becomes of a datagram: `None` loses it, and otherwise it is delayed by so much.
/// The flag says whether it goes towards the server.
pub type Fate = Arc<Mutex<dyn FnMut(bool, &[u8]) -> Option<Duration> + Send>>;

/// Stands between a server and whoever last sent to its `front`. The server sees its `back`.
pub struct Relay {
    pub front: SocketAddr,
    pub back: SocketAddr,
    client: Arc<Mutex<Option<SocketAddr>>>,
    has_ended: Arc<AtomicBool>,
}

impl Relay {
    pub fn new(server: SocketAddr, fate: Fate) -> Self {
        let [front, back] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        Self::with_sockets(front, back, server, fate)
    }

    pub fn with_sockets(front: UdpSocket, back: UdpSocket, server: SocketAddr, fate: Fate) -> Self {
        let relay = Self {
            front: front.local_addr().unwrap(),
            back: back.local_addr().unwrap(),
            client: Arc::default(),
            has_ended: Arc::default(),
        };
        let [front, back] = [front, back].map(Arc::new);
        relay.carry(front.clone(), back.clone(), Some(server), fate.clone());
        relay.carry(back, front, None, fate);
        relay
    }

    /// For a client that is sent to before it sends.
    pub fn expect(&self, client: SocketAddr) {
        *self.client.lock().unwrap() = Some(client);
    }

    fn carry(
        &self,
        entry: Arc<UdpSocket>,
        exit: Arc<UdpSocket>,
        server: Option<SocketAddr>,
        fate: Fate,
    ) {
        let (queue, waiting) = mpsc::channel::<(Instant, SocketAddr, Vec<u8>)>();
        std::thread::spawn(move || {
            for (due, to, datagram) in waiting {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let _ = exit.send_to(&datagram, to);
            }
        });
        let client = self.client.clone();
        let has_ended = self.has_ended.clone();
        entry
            .set_read_timeout(Some(Duration::from_millis(100)))
            .unwrap();
        std::thread::spawn(move || {
            let mut buffer = [0; 65_536];
            while !has_ended.load(Ordering::Relaxed) {
                let Ok((length, from)) = entry.recv_from(&mut buffer) else {
                    continue;
                };
                let arrived = Instant::now();
                if server.is_some() {
                    *client.lock().unwrap() = Some(from);
                }
                let datagram = &buffer[..length];
                let to = server.or(*client.lock().unwrap());
                if let Some((to, delay)) = to.zip(fate.lock().unwrap()(server.is_some(), datagram))
                {
                    queue
                        .send((arrived + delay, to, datagram.to_vec()))
                        .unwrap();
                }
            }
        });
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.has_ended.store(true, Ordering::Relaxed);
    }
}
