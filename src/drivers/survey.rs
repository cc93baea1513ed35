//! What this machine lets knee do. Each thing is tried, in a namespace that then goes.

use anyhow::{Result, anyhow, ensure};
use caps::Capability;
use nix::unistd::geteuid;

use super::endpoint::attachment::explain_bpf_error;
use crate::sys::bpf::{self, Hook};
use crate::sys::netlink::IfIndex;
use crate::sys::netns::Namespace;
use crate::sys::nftables::{self, Rule};
use crate::sys::uring::Ring;
use crate::sys::{privilege, tun};

#[derive(Clone, Copy, PartialEq, strum::Display)]
pub enum Ability {
    #[strum(to_string = "root")]
    Root,
    #[strum(to_string = "user namespaces")]
    UserNamespaces,
    #[strum(to_string = "network namespaces")]
    Namespaces,
    #[strum(to_string = "TUN devices")]
    Tun,
    #[strum(to_string = "TCP offloads")]
    TcpOffloads,
    #[strum(to_string = "UDP offloads")]
    UdpOffloads,
    #[strum(to_string = "nftables")]
    Nftables,
    #[strum(to_string = "nft_socket and nft_dup")]
    NftSocket,
    #[strum(to_string = "tcx")]
    Tcx,
    #[strum(to_string = "io_uring")]
    IoUring,
}

pub enum Finding {
    Works,
    /// With the cause and the remedy.
    Fails(String),
    /// It could not be tried without another ability.
    Needs(Ability),
    Unneeded,
}

/// Enters a user namespace unless the process is privileged, so it must have one thread.
pub fn take() -> Vec<(Ability, Finding)> {
    let is_privileged = privilege::can_make_namespaces();
    let root = match (is_privileged, geteuid().is_root()) {
        (true, _) => Finding::Works,
        (_, true) => Finding::Fails(privilege::how_to_get(Capability::CAP_SYS_ADMIN)),
        _ => Finding::Fails("run knee with sudo".into()),
    };
    let user_namespaces = if is_privileged { Finding::Unneeded } else { privilege::gain().into() };
    let namespaces = match user_namespaces {
        Finding::Fails(_) => Finding::Needs(Ability::UserNamespaces),
        _ => Namespace::anonymous().map(drop).into(),
    };
    let mut all = vec![
        (Ability::Root, root),
        (Ability::UserNamespaces, user_namespaces),
        (Ability::Namespaces, namespaces),
    ];
    for (ability, needs, attempt) in ATTEMPTS {
        let finding = match first_lacking(&all, needs) {
            Some(lacking) => Finding::Needs(lacking),
            None => Namespace::anonymous().and_then(|namespace| namespace.run(attempt)).into(),
        };
        all.push((ability, finding));
    }
    let ring = Ring::new().map_err(|error| anyhow!("{error}; knee writes packets one by one"));
    all.push((Ability::IoUring, ring.map(drop).into()));
    all
}

/// The cause at the root of it, if any of `needs` does not work.
pub fn first_lacking(all: &[(Ability, Finding)], needs: &[Ability]) -> Option<Ability> {
    let lacking = |(ability, finding): &(Ability, Finding)| match finding {
        Finding::Fails(_) => Some(*ability),
        Finding::Needs(other) => Some(*other),
        Finding::Works | Finding::Unneeded => None,
    };
    all.iter().filter(|(ability, _)| needs.contains(ability)).find_map(lacking)
}

type Attempt = fn() -> Result<()>;

const ATTEMPTS: [(Ability, &[Ability], Attempt); 6] = [
    (Ability::Tun, &[Ability::Namespaces], || tun::create_tun("knee", false).map(drop)),
    (Ability::TcpOffloads, &[Ability::Tun], tcp_offloads),
    (Ability::UdpOffloads, &[Ability::TcpOffloads], udp_offloads),
    (Ability::Nftables, &[Ability::Namespaces], || add_rule(Rule::default().accept(), "nf_tables")),
    (Ability::NftSocket, &[Ability::Nftables], socket_and_dup),
    (Ability::Tcx, &[Ability::Root, Ability::Namespaces], tcx),
];

fn tcp_offloads() -> Result<()> {
    let device = tun::create_tun("knee", true)?;
    ensure!(device.has_virtio_header, "the kernel refuses them, so TCP costs more CPU");
    Ok(())
}

fn udp_offloads() -> Result<()> {
    let device = tun::create_tun("knee", true)?;
    ensure!(device.takes_udp_gso, "they need Linux 6.2, so UDP costs more CPU");
    Ok(())
}

fn socket_and_dup() -> Result<()> {
    let next_hop = std::net::Ipv4Addr::LOCALHOST.into();
    let rule = Rule::default().if_a_socket_waits().send(IfIndex::LOOPBACK, next_hop);
    add_rule(rule, "nft_socket nft_dup_ipv4 nft_dup_ipv6")
}

fn add_rule(rule: Rule, modules: &str) -> Result<()> {
    nftables::add_prerouting(vec![(true, vec![rule])])
        .map_err(|error| anyhow!("{error}; try `sudo modprobe -a {modules}`"))
}

fn tcx() -> Result<()> {
    let link = bpf::hand_back(IfIndex::LOOPBACK, IfIndex::LOOPBACK, Hook::Ingress);
    link.map(drop).map_err(explain_bpf_error)
}

impl From<Result<()>> for Finding {
    fn from(result: Result<()>) -> Self {
        result.map_or_else(|error| Self::Fails(format!("{error:#}")), |()| Self::Works)
    }
}
