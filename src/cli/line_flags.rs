//! The flags that describe a link, and the config that they come to.

use anyhow::{Context, Result, anyhow, bail};
use clap::builder::UnknownArgumentValueParser;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use toml::{Table, Value};

use crate::config::link::{CLIENT, SERVER};
use crate::config::{Document, anchor_trace, parse_assignment, prefer_fq_codel};
use crate::net::keys::{quantity, value};
use crate::net::queue::kinds::KINDS;
use crate::net::units::Span;

/// Each direction's flag prefix, and the port that it leaves by.
const DIRECTIONS: [(&str, &str); 2] = [("up-", SERVER), ("down-", CLIENT)];
/// Flag, the port's key, the value's name, and help.
type Flag = (&'static str, &'static str, &'static str, &'static str);

/// Under their headings.
#[rustfmt::skip]
const FLAGS: [(&str, &[Flag]); 4] = [
    ("The line (each flag but --rtt also has an --up- and a --down- form)", &[
        ("profile", "profile", "NAME", "A named path, such as 3g (see `knee profiles`)"),
        ("rate", "rate", "RATE", "The line's rate, such as 20mbit"),
        ("rtt", "rtt", "TIME", "The RTT, half of it each way, such as 80ms"),
        ("delay", "delay", "TIME", "The one-way delay, such as 10ms"),
        ("jitter", "jitter", "TIME", "How far the delay varies; order is kept"),
        ("loss", "loss", "PERCENT", "Random loss, such as 1%"),
        ("trace", "trace", "FILE", "A trace in place of a rate, such as Mahimahi's"),
        ("queue", "queue.kind", "KIND", "The queue discipline [default: fq_codel]"),
        ("limit", "queue.limit", "PACKETS", "The queue's size"),
        ("set", "", "KEY=VALUE", "Any key, such as port.server.queue.target=2ms"),
    ]),
    ("Traces (see docs/configuration.md)", &[
        ("trace-format", "trace_format", "UNITS", "The columns of --trace, if it does not say, such as 's,mbit' or 'kbit every 1s'"),
        ("delay-trace", "delay_trace", "FILE", "A trace of one-way delays, which is added to the delay"),
        ("delay-trace-format", "delay_trace_format", "UNITS", "Its columns [default for a bare one: 'ms every 10ms']"),
        ("loss-trace", "loss_trace", "FILE", "A trace of random loss"),
        ("loss-trace-format", "loss_trace_format", "UNITS", "Its columns, such as 's,%'"),
    ]),
    ("Chosen packets (see docs/configuration.md)", &[
        ("only", "only", "FILTER", "Send only this traffic and its replies through the line, such as 'port 5432'"),
        ("drop", RULE, "PACKETS", "Drop these packets, counting from 1, such as 2,5..7"),
        ("ecn", RULE, "CODEPOINT", "Change every packet's ECN field: clear, ect0, ect1 or ce"),
        ("rule", RULE, "KEYS", "A rule, such as 'match=\"udp\", delay=\"40ms\"'"),
    ]),
    ("Changes", &[("at", CHANGE, "TIME:KEY=VALUE", "Change a port's key at a time, such as 5s:down=true")]),
];
/// Other tools' words, which are refused with the name of knee's flag.
const OTHERS_FLAGS: [(&str, &str); 2] = [("latency", "--delay"), ("bandwidth", "--rate")];
/// These two are lists of tables, to which each use of a flag adds one.
const RULE: &str = "rule";
const CHANGE: &str = "change";
/// A key that starts with one of these is a whole one, as a file has it. Any other is a port's.
const TOP_LEVEL: &str = "port attach node link proxy publish fault random_faults duration control change seed workers cpus busy_poll io_uring icmp_per_second";

const EVERY_PAIR: &str = "link.all";

/// One use of a flag.
#[derive(Clone)]
struct Given {
    /// Whether it is for the link between nodes, and not for two ports.
    joins_nodes: bool,
    prefix: &'static str,
    name: &'static str,
    /// The port's key, or nothing for `--set`.
    key: &'static str,
    text: String,
}

impl Given {
    fn flag(&self) -> String {
        format!("--{}{}", self.prefix, self.name)
    }

    /// Those that its keys go in.
    fn tables(&self) -> Vec<String> {
        let is_its = |(prefix, _): &(&str, &str)| self.prefix.is_empty() || self.prefix == *prefix;
        match self.joins_nodes {
            true => vec![EVERY_PAIR.into()],
            false => DIRECTIONS
                .into_iter()
                .filter(is_its)
                .map(|(_, port)| format!("port.{port}"))
                .collect(),
        }
    }

    fn rule(&self) -> Result<Value> {
        match self.name {
            RULE => format!("{{{}}}", self.text).parse().map_err(|error: toml::de::Error| {
                let (flag, cause) = (self.flag(), error.message());
                anyhow!("{flag}: {cause}; write it as in 'match=\"udp\", drop=\"1%\"'")
            }),
            key => Ok(Table::from_iter([(key.into(), value::from_argument(&self.text))]).into()),
        }
    }

    fn change(&self) -> Result<(Span, Value)> {
        let parts = self.text.split_once(':').filter(|(_, setting)| setting.contains('='));
        let (at, setting) =
            parts.context("expected TIME:KEY=VALUE, such as 5s:down=true or 5s:fault=reset")?;
        let (key, value) = anchor_trace(parse_assignment(setting)?)?;
        let keys = match is_whole(&key) {
            true => vec![key],
            false => self.tables().iter().map(|table| format!("{table}.{key}")).collect(),
        };
        let keys = keys.into_iter().map(|key| (key, value.clone()));
        let table = Table::from_iter([("at".into(), at.into())].into_iter().chain(keys));
        Ok((quantity::span(at).map_err(anyhow::Error::msg)?, table.into()))
    }
}

pub struct LineFlags {
    /// One direction's come last, and so win.
    given: Vec<Given>,
}

impl LineFlags {
    /// The config that has the keys of `base` and both ports, and then the flags' keys over them.
    pub fn document(&self, base: &[(String, Value)]) -> Result<Document> {
        let mut document = Document::default();
        let ports = [CLIENT, SERVER].map(|port| (format!("port.{port}"), Table::new().into()));
        base.iter().chain(&ports).try_for_each(|(key, value)| document.set(key, value.clone()))?;
        self.over(document)
    }

    pub fn over(&self, mut document: Document) -> Result<Document> {
        for (flag, key, value) in self.settings()? {
            document.set_by_flag(&flag, &key, value)?;
        }
        self.add_lists(&mut document)?;
        if document.get("port.server.profile").is_some()
            && document.get("port.server.direction").is_none()
        {
            document.set("port.server.direction", "up".into())?;
        }
        document.expand_profiles();
        prefer_fq_codel(&mut document)?;
        Ok(document)
    }

    /// Adds the flags' keys to a document of nodes, as a link `between` two groups of them.
    pub fn link_nodes(&self, document: &mut Document, between: [&str; 2]) -> Result<()> {
        if let Some(given) = self.given.iter().find(|given| !given.prefix.is_empty()) {
            bail!(
                "{}: between two nodes there is no up or down: `knee fault slow A B --one-way` slows one way",
                given.flag()
            );
        }
        let given = self.given.iter().map(|given| Given { joins_nodes: true, ..given.clone() });
        let flags = Self { given: given.collect() };
        document.set(&format!("{EVERY_PAIR}.between"), between.to_vec().into())?;
        for (flag, key, value) in flags.settings()? {
            document.set_by_flag(&flag, &key, value)?;
        }
        flags.add_lists(document)
    }

    fn add_lists(&self, document: &mut Document) -> Result<()> {
        let uses = |key| self.given.iter().filter(move |given| given.key == key);
        for given in uses(RULE) {
            for table in given.tables() {
                document.add_by_flag(&given.flag(), &format!("{table}.rule"), given.rule()?)?;
            }
        }
        let changes = uses(CHANGE)
            .map(|given| Ok((given.flag(), given.change().with_context(|| given.flag())?)));
        let mut changes: Vec<_> = changes.collect::<Result<_>>()?;
        changes.sort_by_key(|(_, (at, _))| *at);
        changes
            .into_iter()
            .try_for_each(|(flag, (_, table))| document.add_by_flag(&flag, CHANGE, table))
    }

    /// Each with the flag that it came from.
    fn settings(&self) -> Result<Vec<(String, String, Value)>> {
        let mut settings: Vec<(String, String, Value)> = Vec::new();
        for given @ Given { prefix, name, key, text, joins_nodes } in &self.given {
            let (key, value) = anchor_trace(match *key {
                "" => parse_assignment(text)?,
                RULE | CHANGE => continue,
                _ if key.contains("trace") || ["profile", "only"].contains(key) => {
                    ((*key).into(), text.as_str().into())
                }
                "rtt" if !joins_nodes => {
                    let rtt = quantity::span(text).map_err(|cause| anyhow!("--rtt: {cause}"))?;
                    ("delay".into(), (rtt / 2).into())
                }
                key => parse_assignment(&format!("{key}={text}"))?,
            })?;
            let flag = match *name {
                "set" => format!("--{prefix}set {key}"),
                _ => given.flag(),
            };
            if is_whole(&key) {
                settings.push((flag, key, value));
                continue;
            }
            for table in given.tables() {
                // A rate and a trace replace one another.
                if matches!(key.as_str(), "rate" | "trace") {
                    let rivals = ["rate", "trace"].map(|rival| format!("{table}.{rival}"));
                    settings.retain(|(_, other, _)| !rivals.contains(other));
                }
                settings.push((flag.clone(), format!("{table}.{key}"), value.clone()));
            }
        }
        Ok(settings)
    }
}

fn is_whole(key: &str) -> bool {
    TOP_LEVEL.split(' ').any(|first| key.split('.').next() == Some(first))
}

/// Each flag with each prefix, and its heading. An RTT has no direction.
fn all_flags() -> impl Iterator<Item = (&'static str, &'static str, Flag)> {
    let prefixes = std::iter::once("").chain(DIRECTIONS.map(|(prefix, _)| prefix));
    let flags =
        FLAGS.iter().flat_map(|(heading, flags)| flags.iter().map(|flag| (*heading, *flag)));
    let all = prefixes
        .flat_map(move |prefix| flags.clone().map(move |(heading, flag)| (prefix, heading, flag)));
    all.filter(|(prefix, _, (name, ..))| prefix.is_empty() || *name != "rtt")
}

impl Args for LineFlags {
    fn augment_args(command: Command) -> Command {
        let others = OTHERS_FLAGS.map(|(theirs, ours)| {
            let refusal = UnknownArgumentValueParser::suggest_arg(ours);
            Arg::new(theirs).long(theirs).hide(true).value_parser(refusal)
        });
        command.args(others).args(all_flags().map(
            |(prefix, heading, (name, key, value_name, help))| {
                let long = format!("{prefix}{name}");
                let is_repeated = ["", RULE, CHANGE].contains(&key);
                let arg = (Arg::new(long.clone()).long(long).value_name(value_name).help(help))
                    .help_heading(heading)
                    .hide(!prefix.is_empty())
                    .action(if is_repeated { ArgAction::Append } else { ArgAction::Set });
                match key {
                "queue.kind" => {
                    let kinds = KINDS.iter().map(|kind| format!("\n{}: {}", kind.name, kind.help));
                    arg.long_help(format!(
                        "{help}, or decbit with one of its keys\n{}",
                        String::from_iter(kinds)
                    ))
                }
                "" => arg.long_help(format!(
                    "{help}. A port's name may be a pattern, and queue.target=2ms sets both ports"
                )),
                "rtt" => arg.conflicts_with("delay"),
                _ => arg,
            }
            },
        ))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for LineFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Vec::new();
        for (prefix, _, (name, key, ..)) in all_flags() {
            let texts =
                matches.get_many::<String>(&format!("{prefix}{name}")).into_iter().flatten();
            given.extend(texts.map(|text| Given {
                joins_nodes: false,
                prefix,
                name,
                key,
                text: text.clone(),
            }));
        }
        Ok(Self { given })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
