//! What a running daemon is made from.

use super::Running;
use crate::results::Provenance;
use crate::results::provenance::Machine;

const TCP_SETTINGS: [&str; 7] = [
    "tcp_congestion_control",
    "tcp_ecn",
    "tcp_sack",
    "tcp_timestamps",
    "tcp_slow_start_after_idle",
    "tcp_rmem",
    "tcp_wmem",
];
/// Hosts that knee makes are much alike, and each takes a thread to look into.
const MOST_HOSTS: usize = 16;

impl Running {
    /// With the config that the run began with, or last reloaded.
    pub fn provenance(&self) -> Provenance {
        let hosts = self.endpoints.namespaces().into_iter().take(MOST_HOSTS);
        let tcp = hosts.filter_map(|(name, handle)| {
            let read = |key: &str| {
                Some((
                    key.into(),
                    handle.namespace.sysctl(&format!("ipv4/{key}")).ok()?.replace('\t', " "),
                ))
            };
            let settings =
                handle.namespace.run(|| Ok(TCP_SETTINGS.into_iter().filter_map(read).collect()));
            Some((name, settings.ok()?))
        });
        let seed = self.compiler.seed().unwrap_or(self.workers.seed);
        let machine = Some(Machine { tcp: tcp.collect(), ..Machine::this() });
        Provenance { machine, ..Provenance::of(&self.first, seed) }
    }
}
