//! The flags that describe a link, and the config that they come to.

use anyhow::{Result, anyhow};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use toml::Value;

use crate::config::{Document, SMALLEST_IPV6_MTU, anchor_trace, parse_assignment, prefer_fq_codel};
use crate::keys::quantity;
use crate::queue::kinds::KINDS;

/// Each direction's flag prefix, and the port that it leaves by.
const DIRECTIONS: [(&str, &str); 2] = [("up-", "server"), ("down-", "client")];
/// Flag, the port's key, the value's name, and help.
type Flag = (&'static str, &'static str, &'static str, &'static str);

const FLAGS: [Flag; 10] = [
    (
        "profile",
        "profile",
        "NAME",
        "A named path, such as 3g, which the other flags override (see `knee profiles`)",
    ),
    ("rate", "rate", "RATE", "The line's rate, such as 20mbit [default: unshaped]"),
    ("trace", "trace", "FILE", "A Mahimahi trace, in place of a rate"),
    ("rtt", "rtt", "TIME", "The round trip, half of it each way"),
    ("delay", "delay", "TIME", "The one-way delay, such as 10ms"),
    ("jitter", "jitter", "TIME", "How far the delay varies either way; order is kept"),
    ("loss", "loss", "PERCENT", "Random loss, such as 1%"),
    (
        "queue",
        "queue.kind",
        "KIND",
        "The discipline [default: fq_codel, or decbit with one of its keys]",
    ),
    ("limit", "queue.limit", "PACKETS", "The queue's size"),
    ("set", "", "KEY=VALUE", "Any key of a port, such as queue.mark_at=8, or of the whole config"),
];
/// Keys of the config that are not a port's.
const TOP_LEVEL: [&str; 9] = [
    "port",
    "control",
    "change",
    "seed",
    "workers",
    "cpus",
    "busy_poll",
    "io_uring",
    "icmp_per_second",
];

/// One use of a flag.
struct Given {
    prefix: &'static str,
    name: &'static str,
    /// The port's key, or nothing for `--set`.
    key: &'static str,
    text: String,
}

pub struct LineFlags {
    /// One direction's come last, and so win.
    given: Vec<Given>,
    /// Every document starts as a copy of this, so that a trace is read only once.
    blank: Document,
}

impl LineFlags {
    /// Whether both ports' MTUs are large enough for IPv6.
    pub fn allows_ipv6(&self) -> Result<bool> {
        let is_narrow = |(_, key, value): &(String, String, Value)| {
            key.ends_with(".mtu")
                && value.as_integer().is_some_and(|mtu| mtu < SMALLEST_IPV6_MTU.into())
        };
        Ok(!self.settings()?.iter().any(is_narrow))
    }

    /// The config that has the keys of `base`, which makes both ports, and then the flags' over them.
    pub fn document(&self, base: &[(String, Value)]) -> Result<Document> {
        let mut document = self.blank.clone();
        base.iter().try_for_each(|(key, value)| document.set(key, value.clone()))?;
        for (flag, key, value) in self.settings()? {
            document.set_by_flag(&flag, &key, value)?;
        }
        if document.get("port.server.profile").is_some()
            && document.get("port.server.direction").is_none()
        {
            document.set("port.server.direction", "up".into())?;
        }
        document.expand_profiles();
        prefer_fq_codel(&mut document)?;
        Ok(document)
    }

    /// Each with the flag that it came from.
    fn settings(&self) -> Result<Vec<(String, String, Value)>> {
        let mut settings: Vec<(String, String, Value)> = Vec::new();
        for Given { prefix, name, key, text } in &self.given {
            let (key, value) = anchor_trace(match *key {
                "" => parse_assignment(text)?,
                "trace" | "profile" => ((*key).into(), text.as_str().into()),
                "rtt" => {
                    let round_trip =
                        quantity::span(text).map_err(|cause| anyhow!("--rtt: {cause}"))?;
                    ("delay".into(), format!("{}ms", (round_trip / 2).as_millis_f64()).into())
                }
                key => parse_assignment(&format!("{key}={text}"))?,
            })?;
            let flag = match *name {
                "set" => format!("--{prefix}set {key}"),
                name => format!("--{prefix}{name}"),
            };
            if prefix.is_empty()
                && key.split('.').next().is_some_and(|first| TOP_LEVEL.contains(&first))
            {
                settings.push((flag, key, value));
                continue;
            }
            for (_, port) in DIRECTIONS
                .iter()
                .filter(|(its_prefix, _)| prefix.is_empty() || prefix == its_prefix)
            {
                // A rate and a trace replace one another.
                if matches!(key.as_str(), "rate" | "trace") {
                    let rivals = ["rate", "trace"].map(|rival| format!("port.{port}.{rival}"));
                    settings.retain(|(_, other, _)| !rivals.contains(other));
                }
                settings.push((flag.clone(), format!("port.{port}.{key}"), value.clone()));
            }
        }
        Ok(settings)
    }
}

/// Each flag with each prefix. A round trip has no direction.
fn all_flags() -> impl Iterator<Item = (&'static str, Flag)> {
    let prefixes = std::iter::once("").chain(DIRECTIONS.map(|(prefix, _)| prefix));
    let all = prefixes.flat_map(|prefix| FLAGS.map(|entry| (prefix, entry)));
    all.filter(|(prefix, (name, ..))| prefix.is_empty() || *name != "rtt")
}

impl Args for LineFlags {
    fn augment_args(command: Command) -> Command {
        let flag = |prefix: &str, (name, key, value_name, help): Flag| {
            let long = format!("{prefix}{name}");
            let arg = Arg::new(long.clone())
                .long(long)
                .value_name(value_name)
                .help(help)
                .hide(!prefix.is_empty());
            let arg = match key {
                "queue.kind" => {
                    let lines = KINDS.iter().map(|kind| format!("\n{}: {}", kind.name, kind.help));
                    let names: Vec<_> = KINDS.iter().map(|kind| kind.name).collect();
                    arg.help(format!("{help}: {}", names.join(", ")))
                        .long_help(format!("{help}\n{}", lines.collect::<String>()))
                }
                "rtt" => arg.conflicts_with("delay"),
                _ => arg,
            };
            let heading = "The line (each flag but --rtt also has an --up- form, toward the server, and a --down- form)";
            arg.help_heading(heading).action(if key.is_empty() {
                ArgAction::Append
            } else {
                ArgAction::Set
            })
        };
        command.args(all_flags().map(|(prefix, entry)| flag(prefix, entry)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for LineFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Vec::new();
        for (prefix, (name, key, ..)) in all_flags() {
            let texts =
                matches.get_many::<String>(&format!("{prefix}{name}")).into_iter().flatten();
            given.extend(texts.map(|text| Given { prefix, name, key, text: text.clone() }));
        }
        Ok(Self { given, blank: Document::default() })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
