//! A network of our own that can be made bad. It needs the programs `unshare`, `ip` and `nft`.

use std::process::Command;

/// Holds the network namespace of the process that made ours.
const OUTER_NAMESPACE: &str = "AUDIOSYNC_OUTER_NAMESPACE";

pub fn system(command: &str) {
    let status = Command::new("sh").args(["-c", command]).status().unwrap();
    assert!(status.success(), "{command} has failed");
}

pub fn lose(percent: u32) {
    system(&format!(
        "nft 'add table inet bad; add chain inet bad in {{ type filter hook input priority 0; }}; \
         add rule inet bad in numgen random mod 100 <= {} drop'",
        percent - 1
    ));
}

pub fn mend_network() {
    system("nft delete table inet bad");
}

/// Runs the benchmark's `part` again in a network namespace, where it tells `story`.
pub fn in_own_namespace(part: &str, story: fn()) {
    let namespace = std::fs::read_link("/proc/self/ns/net").unwrap();
    if std::env::var_os(OUTER_NAMESPACE).is_some_and(|outer| namespace != outer) {
        system("ip link set lo up");
        return story();
    }
    let mut inner = Command::new("unshare");
    inner.args(["--map-root-user", "--net"]);
    inner.arg(std::env::current_exe().unwrap()).arg(part);
    let status = inner.env(OUTER_NAMESPACE, namespace).status().unwrap();
    assert!(
        status.success(),
        "it has failed. It needs user namespaces, and the packages iproute2 and nftables"
    );
}
