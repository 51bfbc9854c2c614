//! Makes a server known by mDNS, and looks for that of one house.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use data_encoding::HEXLOWER;
use mdns_sd::{IfKind, ServiceDaemon, ServiceEvent, ServiceInfo};

use crate::group::wire::Key;

const SERVICE: &str = "_audiosync._udp.local.";
const HOUSE: &str = "house";
/// Of one answer, that are tried.
const MAX_ADDRESSES: usize = 8;

/// It tells one house from another, and nothing of the key.
fn house_id(key: &Key) -> String {
    HEXLOWER.encode(&key.derive("house id")[..8])
}

struct Daemon(ServiceDaemon);

impl Daemon {
    fn start() -> Result<Self> {
        Ok(Self(ServiceDaemon::new().context("cannot use mDNS")?))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // It fails only if it has ended already.
        let _ = self.0.shutdown();
    }
}

/// The server is known for as long as this lives.
pub struct Advertisement {
    _daemon: Daemon,
}

pub fn advertise(address: SocketAddr, key: &Key) -> Result<Advertisement> {
    let daemon = Daemon::start()?;
    let id = house_id(key);
    let name = format!("audiosync-{id}");
    let ip = address.ip();
    let own: &[IpAddr] = if ip.is_unspecified() { &[] } else { &[ip] };
    let properties = [(HOUSE, id)];
    let mut service = ServiceInfo::new(
        SERVICE,
        &name,
        &format!("{name}.local."),
        own,
        address.port(),
        &properties[..],
    )?;
    if ip.is_unspecified() {
        service = service.enable_addr_auto();
    }
    if ip.is_ipv4() {
        daemon.0.disable_interface(IfKind::IPv6)?;
    }
    daemon.0.register(service)?;
    Ok(Advertisement { _daemon: daemon })
}

/// The first address that is said to be this house's and that `answers`. Anyone can say so, but
/// only the server can answer.
pub fn find(
    key: &Key,
    patience: Duration,
    mut answers: impl FnMut(SocketAddr) -> bool,
) -> Result<Option<SocketAddr>> {
    let daemon = Daemon::start()?;
    let events = daemon.0.browse(SERVICE)?;
    let id = house_id(key);
    let deadline = Instant::now() + patience;
    while Instant::now() < deadline
        && let Ok(event) = events.recv_deadline(deadline)
    {
        let ServiceEvent::ServiceResolved(service) = event else {
            continue;
        };
        if service.get_property_val_str(HOUSE) != Some(&id) {
            continue;
        }
        let mut all = Vec::from_iter(service.get_addresses().iter().map(|own| own.to_ip_addr()));
        // A link-local address would need its interface too.
        all.retain(|own| !matches!(own, IpAddr::V6(own) if own.is_unicast_link_local()));
        all.sort_by_key(|own| (own.is_ipv6(), !own.is_loopback()));
        let places = all
            .into_iter()
            .map(|ip| SocketAddr::new(ip, service.get_port()));
        if let Some(found) = places.take(MAX_ADDRESSES).find(|&own| answers(own)) {
            return Ok(Some(found));
        }
    }
    Ok(None)
}
