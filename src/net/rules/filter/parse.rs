//! A filter's text to its steps. As in pcap-filter(7), `and` and `or` bind alike, from the left, and
//! a bare value has the qualifiers of the one before it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};

use super::{ACCEPT, Filter, REJECT, Side, Step, Test};
use crate::net::keys::value::Parsed;
use crate::net::wire::protocol;

const LONGEST: usize = 16_384;
const DEEPEST: usize = 32;
const WORDS: &str = "ip, ip6, tcp, udp, sctp, icmp, icmp6, proto, host, net, port, portrange, src, \
    dst, greater, less, and, or, not and brackets";
const PROTOCOLS: [(&str, u8); 5] = [
    ("tcp", protocol::TCP),
    ("udp", protocol::UDP),
    ("sctp", protocol::SCTP),
    ("icmp", protocol::ICMP),
    ("icmp6", protocol::ICMPV6),
];

impl FromStr for Filter {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        if text.len() > LONGEST {
            return Err(format!("a filter may have {LONGEST} bytes, and this has {}", text.len()));
        }
        let signs = [("(", " ( "), (")", " ) "), ("&&", " and "), ("||", " or "), ("!", " not ")];
        let spaced =
            signs.iter().fold(text.to_owned(), |text, (sign, word)| text.replace(sign, word));
        let words: Vec<&str> = spaced.split_whitespace().collect();
        let mut parser = Parser { words: &words, steps: Vec::new(), qualifiers: None };
        if !words.is_empty() {
            let [failing, holding] = parser.expression(0)?;
            match parser.words.first() {
                Some(&")") => return Err("a `)` has no `(`".into()),
                Some(word) => return Err(misplaced(word)),
                None => {}
            }
            parser.lead(failing, REJECT);
            parser.lead(holding, ACCEPT);
        }
        Ok(Self { text: text.trim().into(), steps: parser.steps })
    }
}

/// The ways out of a part that lead nowhere yet, as a step and its branch: those by which the part
/// fails, and those by which it holds.
type Exits = [Vec<(usize, usize)>; 2];

#[derive(Clone, Copy)]
struct Qualifiers<'a> {
    protocol: Option<&'a str>,
    side: Side,
    kind: &'a str,
}

struct Parser<'a> {
    words: &'a [&'a str],
    steps: Vec<Step>,
    qualifiers: Option<Qualifiers<'a>>,
}

impl<'a> Parser<'a> {
    fn expression(&mut self, depth: usize) -> Parsed<Exits> {
        let mut exits = self.term(depth)?;
        while let Some(joint) = self.take(&["and", "or"]) {
            exits = self.join(exits, joint == "and", |parser| parser.term(depth))?;
        }
        Ok(exits)
    }

    fn term(&mut self, depth: usize) -> Parsed<Exits> {
        if depth > DEEPEST {
            return Err(format!("brackets and `not` may be {DEEPEST} deep"));
        }
        match self.take(&["not", "(", "greater", "less"]) {
            Some("not") => self.term(depth + 1).map(|[failing, holding]| [holding, failing]),
            Some("(") => {
                let outer = self.qualifiers;
                let exits = self.expression(depth + 1)?;
                self.take(&[")"]).ok_or_else(|| {
                    self.words.first().map_or("a `(` has no `)`".into(), |word| misplaced(word))
                })?;
                self.qualifiers = outer;
                Ok(exits)
            }
            Some(bound) => {
                let len = number(self.value()?, "a length")?;
                self.qualifiers = None;
                Ok(self.add(Test::Len(if bound == "less" { 0..=len } else { len..=u32::MAX })))
            }
            None => self.primitive(depth),
        }
    }

    fn primitive(&mut self, depth: usize) -> Parsed<Exits> {
        let protocol = self.take(&["ip", "ip6", "tcp", "udp", "sctp", "icmp", "icmp6"]);
        let side = self.side();
        let kind = self.take(&["host", "net", "port", "portrange", "proto"]);
        if side.is_some() || kind.is_some() {
            if side.is_some() && kind == Some("proto") {
                return Err("a `proto` has no `src` or `dst`".into());
            }
            let (side, kind) = (side.unwrap_or(Side::Either), kind.unwrap_or("host"));
            self.qualifiers = Some(Qualifiers { protocol, side, kind });
            if matches!(self.words.first(), Some(&("(" | "not"))) {
                return self.term(depth + 1);
            }
        } else if let Some(protocol) = protocol {
            self.qualifiers = None;
            return self.all(tests_for(protocol));
        }
        let word = self.value()?;
        let qualifiers = self.qualifiers.ok_or_else(|| unknown(word))?;
        let test = qualifiers.test(word)?;
        let loopback = as_former_alias(&test);
        let exits =
            self.all(qualifiers.protocol.into_iter().flat_map(tests_for).chain([test]).collect())?;
        match loopback {
            Some(test) => self.join(exits, false, |parser| Ok(parser.add(test))),
            None => Ok(exits),
        }
    }

    fn side(&mut self) -> Option<Side> {
        let (side, len) = match *self.words {
            ["src", "or", "dst", ..] | ["dst", "or", "src", ..] => (Side::Either, 3),
            ["src", "and", "dst", ..] | ["dst", "and", "src", ..] => (Side::Both, 3),
            ["src", ..] => (Side::Source, 1),
            ["dst", ..] => (Side::Destination, 1),
            _ => return None,
        };
        self.words = &self.words[len..];
        Some(side)
    }

    fn take(&mut self, among: &[&str]) -> Option<&'a str> {
        self.words.first().filter(|word| among.contains(word))?;
        self.value().ok()
    }

    fn value(&mut self) -> Parsed<&'a str> {
        self.words.split_off_first().copied().ok_or_else(|| "the filter ends too soon".into())
    }

    fn add(&mut self, test: Test) -> Exits {
        self.steps.push(Step { test, next: [REJECT, ACCEPT] });
        [0, 1].map(|branch| vec![(self.steps.len() - 1, branch)])
    }

    fn all(&mut self, mut tests: Vec<Test>) -> Parsed<Exits> {
        let first = self.add(tests.remove(0));
        tests
            .into_iter()
            .try_fold(first, |exits, test| self.join(exits, true, |parser| Ok(parser.add(test))))
    }

    /// The second part is tried where the first holds, for `and`, or else where it fails.
    fn join(
        &mut self,
        mut first: Exits,
        is_and: bool,
        second: impl FnOnce(&mut Self) -> Parsed<Exits>,
    ) -> Parsed<Exits> {
        self.lead(std::mem::take(&mut first[usize::from(is_and)]), self.steps.len());
        first.iter_mut().zip(second(self)?).for_each(|(exits, more)| exits.extend(more));
        Ok(first)
    }

    fn lead(&mut self, exits: Vec<(usize, usize)>, to: usize) {
        exits.into_iter().for_each(|(step, branch)| self.steps[step].next[branch] = to);
    }
}

impl Qualifiers<'_> {
    fn test(self, word: &str) -> Parsed<Test> {
        let Self { protocol, side, kind } = self;
        let fitting: &[&str] =
            if kind.starts_with("port") { &["tcp", "udp", "sctp"] } else { &["ip", "ip6"] };
        if let Some(protocol) = protocol.filter(|protocol| !fitting.contains(protocol)) {
            return Err(format!("`{protocol}` has no `{kind}`: write `{protocol} and {kind} ...`"));
        }
        let port = |word| number::<u16>(word, "a port's number");
        Ok(match kind {
            "port" => Test::Ports(side, port(word)?..=port(word)?),
            "portrange" => {
                let (first, last) = word.split_once('-').unwrap_or((word, word));
                let (first, last) = (port(first)?, port(last)?);
                Test::Ports(side, first.min(last)..=first.max(last))
            }
            "proto" => Test::Protocol(match protocol_number(word.trim_start_matches('\\')) {
                Some(known) => known,
                None => number(word, "a protocol's number")?,
            }),
            _ => {
                let net = if kind == "net" { network(word)? } else { host(word)?.into() };
                if protocol.is_some_and(|family| (family == "ip") != net.addr().is_ipv4()) {
                    return Err(format!("{word} is of the other family"));
                }
                Test::Net(side, net)
            }
        })
    }
}

/// Earlier releases showed `localhost` under other addresses, and filters that name those still match it.
fn as_former_alias(test: &Test) -> Option<Test> {
    const IPV4: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 19, 240, 0), 20);
    const IPV6: Ipv6Addr = Ipv6Addr::new(0xfd6b, 0x6e65, 0xffff, 0, 0, 0, 0, 1);
    let Test::Net(side, net) = *test else { return None };
    let loopback = match net {
        IpNet::V4(net) if IPV4.contains(&net) => {
            let address = Ipv4Addr::new(127, 0, 0, 0) | net.addr() & IPV4.hostmask();
            IpNet::new_assert(address.into(), net.prefix_len())
        }
        IpNet::V6(net) if net.prefix_len() >= 48 && net.contains(&IPV6) => {
            IpAddr::from(Ipv6Addr::LOCALHOST).into()
        }
        _ => return None,
    };
    Some(Test::Net(side, loopback))
}

fn tests_for(word: &str) -> Vec<Test> {
    let family = match word {
        "ip" | "icmp" => Some(Test::Family { is_ipv4: true }),
        "ip6" | "icmp6" => Some(Test::Family { is_ipv4: false }),
        _ => None,
    };
    family.into_iter().chain(protocol_number(word).map(Test::Protocol)).collect()
}

fn protocol_number(word: &str) -> Option<u8> {
    PROTOCOLS.iter().find(|(name, _)| *name == word).map(|(_, number)| *number)
}

/// As in C.
fn number<T: TryFrom<u32>>(word: &str, what: &str) -> Parsed<T> {
    let (digits, radix) = match word.strip_prefix("0x") {
        Some(digits) => (digits, 16),
        None => (word, if word.starts_with('0') { 8 } else { 10 }),
    };
    let number = u32::from_str_radix(digits, radix).ok().and_then(|number| number.try_into().ok());
    number.ok_or_else(|| format!("{word:?} is not {what}"))
}

fn host(word: &str) -> Parsed<IpAddr> {
    word.parse().map_err(|_| match word.contains('/') {
        true => format!("{word:?} has a prefix length: write `net` before it"),
        false => format!("{word:?} is not an IP address, and names are not looked up"),
    })
}

/// `10.1` stands for 10.1.0.0/16.
fn network(word: &str) -> Parsed<IpNet> {
    let (address, len) =
        word.split_once('/').map_or((word, None), |(address, len)| (address, Some(len)));
    let parts = address.split('.').count();
    let short =
        format!("{address}{}", ".0".repeat(4usize.saturating_sub(parts))).parse::<Ipv4Addr>();
    let (address, whole) = match short {
        Ok(address) => (address.into(), 8 * parts as u8),
        Err(_) => (host(address)?, 128),
    };
    let len = len.map_or(Ok(whole), |len| number(len, "a prefix length"))?;
    match IpNet::new(address, len) {
        Ok(net) if net == net.trunc() => Ok(net),
        Ok(net) => Err(format!("{word} has bits beyond its prefix: write {}", net.trunc())),
        Err(_) => Err(format!("{word} has too long a prefix")),
    }
}

fn unknown(word: &str) -> String {
    format!("{word:?} is not in the part of tcpdump's syntax that knee takes: {WORDS}")
}

fn misplaced(word: &str) -> String {
    match WORDS.split([',', ' ']).any(|known| known == word) || word == "(" {
        true => format!("{word:?} needs `and` or `or` before it"),
        false => unknown(word),
    }
}
