//! A command behind a link, with its server or the caller's network at the far end.

use std::ffi::OsString;
use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail};
use ipnet::{IpNet, Ipv4Net};

use super::{HEAD_START, Options, Started, Stop, Supervisor, Testbed};
use crate::config::link::{CLIENT, FarEnd, LinkLayout, Reach, SERVER};
use crate::config::{Document, EndpointKind};
use crate::drivers::launch::{Place, refuses_capabilities};
use crate::net::router::stats::UnmetKind;
use crate::results::recording::Recorder;
use crate::sys::netlink::{self, Netlink, Route};
use crate::sys::netns::Namespace;
use crate::sys::privilege;
use crate::sys::process::Exit;

/// The rest of the range for tests, and then the last parts of the shared and private ones.
const OTHER_BLOCKS: [[u8; 2]; 4] = [[198, 19], [100, 127], [172, 31], [10, 254]];
/// Sockets through which a program would have a name looked up on this side of the link.
const RESOLVER_SOCKETS: [&str; 2] = ["/run/systemd/resolve/io.systemd.Resolve", "/run/nscd/socket"];

pub struct LinkCommands<'a> {
    /// With no words, it is a shell. With none, the link lasts until it is stopped.
    pub client: Option<&'a [OsString]>,
    pub own_ports: &'a [u16],
    /// It is told of each port that leads across the link.
    pub announce: &'a dyn Fn(&str, u16),
    pub server: Option<&'a str>,
    pub wait_port: Option<u16>,
    pub is_relayed: bool,
    pub drops_capabilities: bool,
}

/// There is no recording if a signal came before the client could start.
pub fn run(
    document: &Document,
    commands: &LinkCommands<'_>,
    options: &Options,
    supervisor: &dyn Supervisor,
) -> Result<(Stop, Option<Recorder>)> {
    let build =
        |link: &LinkLayout| Testbed::build(document.clone(), link.clone(), options, supervisor);
    let mut link = fit_to_machine(LinkLayout::plain(document), commands)?;
    let relay = |loopback_port| {
        let own_ports = commands.own_ports.into();
        commands.is_relayed.then_some(EndpointKind::Relay { loopback_port, own_ports })
    };
    // With no server to wait for, the link is whole by the time that its socket answers.
    link.relay = relay(None).filter(|_| commands.server.is_none());
    let mut testbed = match link.far_end {
        FarEnd::Caller => with_free_number(&mut link, build)?,
        _ => build(&link)?,
    };
    let (mut loopback_port, mut was_late) = (None, false);
    if let Some(script) = commands.server {
        let place = testbed.place(SERVER, Some(CLIENT))?;
        match testbed.start_server(&place, script, commands.wait_port, HEAD_START)? {
            Started::Interrupted(stop) => return Ok((stop, None)),
            Started::OnLoopback(address) if commands.is_relayed => {
                loopback_port = Some(address.port())
            }
            Started::OnLoopback(address) => Started::warn_of_loopback(SERVER, address),
            Started::NotListening => was_late = true,
            Started::Ready => {}
        }
    }
    let mut place = testbed.place(CLIENT, Some(SERVER))?;
    place.drops_capabilities = commands.drops_capabilities;
    let is_hidden =
        |path: &&str| link.reach == Reach::Outside && std::fs::exists(path).unwrap_or(false);
    place.overlays.extend(
        RESOLVER_SOCKETS.into_iter().filter(is_hidden).map(|path| ("/dev/null".into(), path)),
    );
    if commands.is_relayed && link.relay.is_none() {
        link.relay = relay(loopback_port);
        testbed.control().change(|running| running.recompile(Box::new(link)))?;
    }
    testbed.begin()?;
    let listening = testbed.control().with(|running| running.endpoints.listening())?;
    listening.iter().for_each(|(key, port)| (commands.announce)(key, *port));
    let may_refuse = !commands.drops_capabilities
        && privilege::passes_any_on()
        && commands.client.is_some_and(has_bwrap_inside);
    let started = commands.client.map(|words| testbed.start_command(&place, words)).transpose()?;
    let stop = started.flatten().map_or_else(|| testbed.run(), Ok)?;
    if may_refuse && stop != Stop::Command(Exit::SUCCESS) {
        log::warn!("if bwrap found unexpected capabilities, add --drop-caps");
    }
    if was_late && testbed.has_had_command && matches!(stop, Stop::Command(Exit::Code(1..))) {
        log::warn!(
            "the server was not listening when the command started: --wait-port waits for it"
        );
    }
    if let Stop::Command(Exit::Code(_)) = stop {
        testbed.drain(&place, commands.server.is_none().then_some(SERVER))?;
    }
    let mut unmet = testbed.unmet()?;
    for silence in unmet
        .iter_mut()
        .filter(|unmet| unmet.kind == UnmetKind::NoTraffic && testbed.has_had_command)
    {
        silence.message += likely_cause_of_silence(&place);
    }
    Ok((stop, Some(testbed.end(unmet)?)))
}

/// Without a server of its own, the far end is the caller's namespace, if a device may be added there.
fn fit_to_machine(mut link: LinkLayout, commands: &LinkCommands<'_>) -> Result<LinkLayout> {
    let caller = Namespace::current()?;
    if commands.server.is_none() {
        link.far_end = if caller.may_be_changed() { FarEnd::Caller } else { FarEnd::StandIn };
        link.block = free_block(link.block)?;
    }
    link.has_relay = commands.is_relayed;
    if commands.is_relayed {
        link.reach = if commands.server.is_some() { Reach::Loopback } else { Reach::Outside };
    }
    link.has_ipv6 &= Namespace::anonymous()?.has_ipv6()?
        && (link.far_end != FarEnd::Caller || caller.has_ipv6()?);
    Ok(link)
}

/// The first that the caller does not use for anything but other links. Some proxies and VPNs have
/// an address in the usual one, and hand out the rest of it.
fn free_block(usual: [u8; 2]) -> Result<[u8; 2]> {
    let netlink = Netlink::open()?;
    let (devices, mut routes) = (netlink.devices()?, netlink.routes()?);
    let is_knees = |route: &Route| {
        devices.iter().any(|it| Some(it.link) == route.link && it.name.starts_with("knee"))
    };
    // A shorter prefix is a part of a default route.
    routes.retain(|route| route.prefix.prefix_len() >= 8 && !is_knees(route));
    let is_free = |&[first, second]: &[u8; 2]| {
        let block = IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(first, second, 0, 0), 16));
        !routes.iter().any(|route| block.contains(&route.prefix) || route.prefix.contains(&block))
    };
    [usual].into_iter().chain(OTHER_BLOCKS).find(is_free).context(
        "this machine has routes into every range that a link can take its addresses from: \
         198.18.0.0/15, 100.127.0.0/16, 172.31.0.0/16 and 10.254.0.0/16",
    )
}

/// Links share the caller's namespace. Whoever creates a number's device has that number.
fn with_free_number<T>(
    link: &mut LinkLayout,
    build: impl Fn(&LinkLayout) -> Result<T>,
) -> Result<T> {
    let enclosing = std::env::var("KNEE_PEER").ok().and_then(|peer| peer.parse::<Ipv4Addr>().ok());
    let netlink = Netlink::open()?;
    let is_taken = |number| {
        enclosing.is_some_and(|peer| peer.octets()[2] == number)
            || netlink.find(&LinkLayout::device_name(number)).is_ok()
    };
    // Starting apart makes a race rare. Zero is left for the other links, which may be around this one.
    let numbers = (0..255).map(|step| 1 + ((std::process::id() + step) % 255) as u8);
    for number in numbers.filter(|&number| !is_taken(number)) {
        link.number = number;
        match build(link) {
            Err(_) if is_taken(number) => {}
            result => return result,
        }
    }
    bail!("255 links are running in this namespace already")
}

fn has_bwrap_inside(words: &[OsString]) -> bool {
    let arguments = words.iter().skip(1).filter_map(|argument| argument.to_str());
    arguments.flat_map(str::split_whitespace).any(|word| refuses_capabilities(word.as_ref()))
}

fn likely_cause_of_silence(client: &Place) -> &'static str {
    match client.node.netlink.tx_packets(netlink::IfIndex::LOOPBACK) {
        Ok(1..) => {
            ". The command's traffic stayed on its own loopback. A server that it starts for itself \
             is not behind the link: start that beforehand, or with --server, or name its port with --own-port"
        }
        _ => {
            ". The command sent nothing over IP. A Unix socket does not cross the link, nor does \
             work that is handed to a program which is running already, such as a browser"
        }
    }
}
