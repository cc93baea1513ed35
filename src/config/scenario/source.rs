//! The keys of `[source.NAME]`.

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use crate::net::host;
use crate::net::host::keys::SMALLEST_PACKET;
use crate::net::host::transport::{receiver, sender};
use crate::net::keys::{Read, Section, value};
use crate::net::units::Span;
use crate::net::wire::Ecn;

const MOST_SOURCES: usize = 10_000;
/// What `TCP_MAXSEG` allows, with the headers.
const SMALLEST_TCP_PACKET: u16 = 128;
const LARGEST_TCP_PACKET: u16 = 32_767;
/// The algorithms for which a live source is the kernel's TCP.
const KERNEL_ALGORITHMS: [(&str, &str); 3] = [("cubic", "cubic"), ("reno", "reno"), ("bbr", "bbr")];

/// One flow.
#[derive(Clone, Debug)]
pub struct Source {
    pub name: String,
    /// The table that it was written in, which may have stood for several.
    pub table: String,
    /// Its two routers as they were written, and their indices once the topology has placed it.
    pub routers: [String; 2],
    pub from: usize,
    pub to: usize,
    pub start: Span,
    pub stop: Span,
    /// If it starts at a random time, within how long after `start`.
    pub arrives_within: Option<Span>,
    /// How much it has to send, unless it always has more.
    pub bytes: Option<u64>,
    /// On the way back to the source, for an RTT of its own.
    pub delay: Span,
    pub program: Program,
    /// Whether `knee live` would give it to the kernel's TCP as it is.
    pub stands_for_tcp: bool,
    /// Whether knee added it, to show a link's RTT.
    pub is_probe: bool,
    pub sizes: Sizes,
    /// Only its `size` and `ecn` count, unless the program is knee's own transport.
    pub sender: sender::Params,
    pub receiver: receiver::Params,
}

/// What sends a source's traffic.
#[derive(Clone, Debug, PartialEq)]
pub enum Program {
    /// knee's own, as in `knee send`.
    Transport,
    /// With this congestion control. The simulator has a model of it.
    KernelTcp(&'static str),
    Commands(Commands),
}

/// The user's own programs, as shell scripts.
#[derive(Clone, Debug, PartialEq)]
pub struct Commands {
    pub command: String,
    pub server: Option<String>,
    pub wait_port: Option<u16>,
}

/// How packets' sizes are spread around the sender's `size`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sizes {
    Fixed,
    Uniform,
    Exponential,
}

impl Sizes {
    /// The spread is above the smallest packet, so that only `largest` can shift the mean.
    pub fn draw(self, mean: u16, largest: u16, random: &mut Pcg64Mcg) -> u16 {
        let factor = match self {
            Self::Fixed => return mean,
            Self::Uniform => 2.0 * random.random::<f64>(),
            Self::Exponential => -(1.0 - random.random::<f64>()).ln(),
        };
        let size = f64::from(SMALLEST_PACKET) + f64::from(mean - SMALLEST_PACKET) * factor;
        (size.round() as u16).min(largest)
    }
}

pub fn read_all(root: &mut Section<'_>, duration: Span, driver: Driver) -> Read<Vec<Source>> {
    let is_linux = root.or("tcp", false, value::choice(&[("plain", false), ("linux", true)]))?;
    let mut sources = Vec::new();
    root.named_tables("source", MOST_SOURCES, |name, section| {
        let count = section.or("count", 1, value::integer(0..=MOST_SOURCES as u64))?;
        if sources.len() + count as usize > MOST_SOURCES {
            return Err(
                section.fault("count", format!("there may be {MOST_SOURCES} sources in all"))
            );
        }
        let stagger = section.or("stagger", Span::ZERO, time)?;
        let arrivals = [("even", false), ("random", true)];
        let is_random = section.or("arrivals", false, value::choice(&arrivals))?;
        let first = read_one(name, section, duration, driver, is_linux)?;
        let last_start = first.start + stagger * count.saturating_sub(1);
        if last_start >= first.stop {
            return Err(section.fault(
                "start",
                format!("a source would start at {last_start}, and the end is at {}", first.stop),
            ));
        }
        sources.extend((0..count).map(|index| Source {
            name: if count == 1 { name.into() } else { format!("{name}.{}", index + 1) },
            start: first.start + stagger * if is_random { 0 } else { index },
            arrives_within: is_random.then(|| (stagger * count).min(first.stop - first.start)),
            ..first.clone()
        }));
        Ok(())
    })?;
    Ok(sources)
}

/// A few small packets a second, for a simulation that has nothing else to send.
pub fn probe(name: &str, [from, to]: [&str; 2], duration: Span) -> Read<Source> {
    let table = toml::toml! { from = from
        to = to
        algorithm = "constant"
        rate = "16kbit"
        size = 100
    };
    let read = |keys: &mut Section<'_>| read_one(name, keys, duration, Driver::Simulator, false);
    Ok(Source { is_probe: true, ..Section::root(&table, read)?.0 })
}

fn read_one(
    name: &str,
    section: &mut Section<'_>,
    duration: Span,
    driver: Driver,
    is_linux: bool,
) -> Read<Source> {
    let kernel =
        section.peek("algorithm").and_then(|name| value::choice(&KERNEL_ALGORITHMS)(name).ok());
    // The plain senders have neither BBR nor fixed-size transfers.
    let is_kernel =
        driver == Driver::Live || is_linux || kernel == Some("bbr") || section.has("bytes");
    let program = read_program(section, kernel.filter(|_| is_kernel), driver)?;
    let bytes = section.get("bytes", value::bytes(1..=1 << 40))?.map(|bytes| bytes as u64);
    if bytes.is_some() && !matches!(program, Program::KernelTcp(_)) {
        return Err(section.fault(
            "bytes",
            "only TCP has a set size: choose cubic, reno or bbr as the `algorithm`",
        ));
    }
    let sizes =
        [("fixed", Sizes::Fixed), ("uniform", Sizes::Uniform), ("exponential", Sizes::Exponential)];
    let (sizes, sender, receiver) = match &program {
        Program::Transport => (
            section.or("sizes", Sizes::Fixed, value::choice(&sizes))?,
            host::keys::read_sender(section)?,
            host::keys::read_receiver(section)?,
        ),
        program => {
            let sender = read_real_sender(section, program)?;
            (Sizes::Fixed, sender, Section::defaults(host::keys::read_receiver).0)
        }
    };
    Ok(Source {
        name: name.into(),
        table: name.into(),
        routers: [section.require("from", value::text)?, section.require("to", value::text)?],
        from: 0,
        to: 0,
        start: section.or("start", Span::ZERO, time)?,
        stop: section.or("stop", duration, time)?.min(duration),
        arrives_within: None,
        bytes,
        delay: section.or("delay", Span::ZERO, value::span(Span::ZERO..=Span::secs(3600)))?,
        program,
        stands_for_tcp: kernel.is_some()
            && sizes == Sizes::Fixed
            && sender.size >= SMALLEST_TCP_PACKET,
        is_probe: false,
        sizes,
        sender,
        receiver,
    })
}

fn read_program(
    section: &mut Section<'_>,
    kernel: Option<&'static str>,
    driver: Driver,
) -> Read<Program> {
    if driver == Driver::Simulator {
        if let Some(key) =
            ["command", "server", "wait_port"].into_iter().find(|key| section.has(key))
        {
            return Err(section
                .fault(key, "a simulation cannot run a program: give this file to `knee live`"));
        }
        return Ok(kernel.map_or(Program::Transport, Program::KernelTcp));
    }
    let command = section.get("command", value::text)?;
    let server = section.get("server", value::text)?;
    let wait_port = section.get("wait_port", value::integer(1..=u16::MAX))?;
    match command {
        _ if wait_port.is_some() && server.is_none() => {
            Err(section.fault("wait_port", "needs a `server` to wait for"))
        }
        Some(command) => Ok(Program::Commands(Commands { command, server, wait_port })),
        None if server.is_some() => Err(section.fault("server", "needs a `command` as its client")),
        None => Ok(kernel.map_or(Program::Transport, Program::KernelTcp)),
    }
}

/// The keys that a sender which is not knee's own can follow.
fn read_real_sender(section: &mut Section<'_>, program: &Program) -> Read<sender::Params> {
    let mut sender = Section::defaults(host::keys::read_sender).0;
    let is_kernel = matches!(program, Program::KernelTcp(_));
    if is_kernel {
        section.skip(&["algorithm"]);
        sender.size = section.or(
            "size",
            sender.size,
            value::integer(SMALLEST_TCP_PACKET..=LARGEST_TCP_PACKET),
        )?;
    }
    // The kernel's TCP starts as its simulated namesake does, and a command as it does behind `knee link`.
    sender.ecn =
        if section.or("ecn", !is_kernel, value::boolean)? { Ecn::Ect0 } else { Ecn::NotEct };
    let why = if is_kernel { "has no effect on Linux's TCP" } else { "has no effect on a command" };
    section.ignore(&host::keys::all(), why);
    section.ignore(&["sizes"], why);
    Ok(sender)
}

fn time(value: &toml::Value) -> value::Parsed<Span> {
    value::span(Span::ZERO..=Span::LONGEST_RUN)(value)
}

/// What is to run a scenario. Each has sources that the other has not.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Driver {
    #[default]
    Simulator,
    Live,
}
