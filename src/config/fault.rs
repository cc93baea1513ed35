//! What `knee fault` and a schedule's `fault` say. Those in force are a list in the document.

use std::fmt;
use std::str::FromStr;

use anyhow::{Result, ensure};
use toml::{Table, Value};

use super::{Document, parse_assignment};
use crate::net::keys::value::{self, Parsed};
use crate::net::keys::{Read, Section, Settings, stands_for};
use crate::net::router::{Cuts, Disruption, DisruptionKind};
use crate::net::rules::Filter;

pub const KEY: &str = "fault";
/// The node of a test's own command, which no fault or pattern touches.
pub const OWN_NODE: &str = "knee";
const MOST_IN_FORCE: usize = 1000;
const LONGEST: usize = 4096;
const USAGE: &str = "isolate NODE, cut A B [--one-way], partition A,B C,D, slow A B KEY=VALUE..., \
    reset [FILTER], refuse [FILTER], offline, heal [FAULT] and note TEXT";

/// Names of nodes and patterns, with commas between them.
#[derive(Clone, Debug, PartialEq)]
pub struct Group(pub String);

#[derive(Clone, Debug, PartialEq)]
pub enum Verb {
    Isolate(Group),
    Cut {
        between: [Group; 2],
        is_one_way: bool,
    },
    Partition(Vec<Group>),
    Slow {
        between: [Group; 2],
        is_one_way: bool,
        settings: Settings,
    },
    Disrupt(DisruptionKind, Filter),
    /// Every fault, or the one with this text.
    Heal(Option<String>),
    Note(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    pub verb: Verb,
    text: String,
}

impl Group {
    pub fn has(&self, node: &str) -> bool {
        node != OWN_NODE && self.parts().any(|part| stands_for(part, node))
    }

    pub fn parts(&self) -> impl Iterator<Item = &str> {
        self.0.split(',').map(str::trim)
    }

    /// Each part must stand for a node, or be one of the `others`.
    pub fn check(&self, nodes: &[String], others: &[&str]) -> Parsed<()> {
        let nodes = Vec::from_iter(nodes.iter().map(String::as_str).filter(|it| *it != OWN_NODE));
        let is_known =
            |part: &&str| others.contains(part) || nodes.iter().any(|it| stands_for(part, it));
        match self.parts().find(|part| !is_known(part)) {
            None => Ok(()),
            Some(_) if nodes.is_empty() => Err("this run has no nodes: `[node.NAME]` tables, \
                --compose or several --container make them"
                .into()),
            Some(part) => {
                Err(format!("there is no node {part:?}; the nodes are {}", nodes.join(", ")))
            }
        }
    }
}

impl Fault {
    pub fn of_words(words: &[String]) -> Parsed<Self> {
        let (flags, plain): (Vec<_>, Vec<_>) =
            words.iter().map(String::as_str).partition(|word| *word == "--one-way");
        let (is_one_way, group) = (!flags.is_empty(), |text: &&str| Group((*text).into()));
        let disrupt = |kind, filter: &[&str]| match filter {
            [] => Ok(Verb::Disrupt(kind, Filter::default())),
            _ => filter.join(" ").parse().map(|filter| Verb::Disrupt(kind, filter)),
        };
        let verb = match &plain[..] {
            ["heal", "heal", ..] => return Err("a `heal` cannot be healed".into()),
            ["heal", _, ..] if words[0] == "heal" => {
                Verb::Heal(Some(Self::of_words(&words[1..])?.text))
            }
            ["cut", a, b] => Verb::Cut { between: [a, b].map(group), is_one_way },
            ["slow", a, b, settings @ ..] if !settings.is_empty() => {
                let settings =
                    settings.iter().map(|it| parse_assignment(it).map_err(|it| it.to_string()));
                let settings = settings.collect::<Parsed<_>>()?;
                Verb::Slow { between: [a, b].map(group), is_one_way, settings }
            }
            _ if is_one_way => {
                return Err("--one-way is for `cut A B` and `slow A B KEY=VALUE`".into());
            }
            ["isolate", node] => Verb::Isolate(group(node)),
            ["partition", sides @ ..] if sides.len() >= 2 => {
                Verb::Partition(sides.iter().map(group).collect())
            }
            ["partition", ..] => {
                return Err("a partition has two sides or more, as in `partition a,b c`".into());
            }
            ["reset", filter @ ..] => disrupt(DisruptionKind::Reset, filter)?,
            ["refuse", filter @ ..] => disrupt(DisruptionKind::Refuse, filter)?,
            ["offline"] => disrupt(DisruptionKind::Offline, &[])?,
            ["heal"] => Verb::Heal(None),
            ["note", text @ ..] if !text.is_empty() => Verb::Note(text.join(" ")),
            _ => return Err(format!("{:?} is no fault; they are {USAGE}", words.join(" "))),
        };
        let is_plain =
            |word: &str| !word.contains(|c: char| c.is_whitespace() || "'\"\\#".contains(c));
        let quote = |word: &String| match is_plain(word) && !word.is_empty() {
            true => word.clone(),
            false => format!("'{}'", word.replace('\'', r"'\''")),
        };
        let text = Vec::from_iter(words.iter().map(quote)).join(" ");
        match text.len() {
            ..=LONGEST => Ok(Self { verb, text }),
            _ => Err(format!("a fault may have {LONGEST} bytes")),
        }
    }

    pub fn heal() -> Self {
        Self { verb: Verb::Heal(None), text: "heal".into() }
    }

    pub fn read(value: &Value) -> Parsed<Self> {
        value::text(value)?.parse()
    }

    /// Those that `settings` make, in order.
    pub fn among(settings: &[(String, Value)]) -> Parsed<Vec<Self>> {
        let faults = settings.iter().filter(|(key, _)| key == KEY);
        let lists: Parsed<Vec<_>> = faults.map(|(_, list)| value::list(Self::read)(list)).collect();
        Ok(lists?.concat())
    }

    pub fn in_force(document: &Document) -> Vec<Self> {
        document.get(KEY).and_then(|list| value::list(Self::read)(list).ok()).unwrap_or_default()
    }

    pub fn check(&self, nodes: &[String]) -> Parsed<()> {
        self.groups().iter().try_for_each(|group| group.check(nodes, &[]))?;
        if let Verb::Partition(sides) = &self.verb
            && let Some(node) =
                nodes.iter().find(|node| sides.iter().filter(|side| side.has(node)).count() > 1)
        {
            return Err(format!("{node:?} is on two sides: leave it out, and it reaches both"));
        }
        let has_pair = nodes.iter().any(|from| nodes.iter().any(|to| self.touches(from, to)));
        match has_pair || self.groups().is_empty() {
            true => Ok(()),
            false => Err(format!("`{self}` is between no two nodes")),
        }
    }

    /// Whether it acts on what one node sends to another.
    pub fn touches(&self, from: &str, to: &str) -> bool {
        let is_pair = from != to && from != OWN_NODE && to != OWN_NODE;
        is_pair
            && match &self.verb {
                Verb::Isolate(group) => group.has(from) || group.has(to),
                Verb::Cut { between: [a, b], is_one_way }
                | Verb::Slow { between: [a, b], is_one_way, .. } => {
                    a.has(from) && b.has(to) || !is_one_way && a.has(to) && b.has(from)
                }
                Verb::Partition(sides) => {
                    let [from, to] =
                        [from, to].map(|node| sides.iter().position(|it| it.has(node)));
                    from.is_some() && to.is_some() && from != to
                }
                Verb::Disrupt(..) | Verb::Heal(_) | Verb::Note(_) => false,
            }
    }

    pub fn cuts(&self) -> bool {
        matches!(self.verb, Verb::Isolate(_) | Verb::Cut { .. } | Verb::Partition(_))
    }

    pub fn slows(&self) -> bool {
        matches!(self.verb, Verb::Slow { .. })
    }

    pub fn disruption(&self) -> Option<Disruption> {
        let Verb::Disrupt(kind, filter) = self.verb.clone() else { return None };
        Some(Disruption { kind, filter, name: self.text.clone() })
    }

    /// Whether it is meant to meet a packet.
    pub fn acts(&self) -> bool {
        !matches!(self.verb, Verb::Heal(_) | Verb::Note(_))
    }

    /// Whether it stays in force until a `heal`.
    pub fn lasts(&self) -> bool {
        self.acts() && !matches!(self.verb, Verb::Disrupt(DisruptionKind::Reset, _))
    }

    pub fn heals(&self, other: &Self) -> bool {
        matches!(&self.verb, Verb::Heal(only) if only.as_ref().is_none_or(|text| *text == other.text))
    }

    pub fn add_to(&self, document: &mut Document) -> Result<()> {
        let mut faults = Self::in_force(document);
        faults.retain(|other| other != self && !self.heals(other));
        faults.extend(self.lasts().then(|| self.clone()));
        ensure!(
            faults.len() <= MOST_IN_FORCE,
            "{MOST_IN_FORCE} faults are in force: heal them first"
        );
        if let Verb::Slow { between: [Group(a), Group(b)], .. } = &self.verb {
            // The link stays when it is healed, and so do its counts.
            let link = Table::from_iter([("between".into(), vec![&**a, &**b].into())]);
            document.set_table(&["link", &format!("{a} and {b}")], link)?;
        }
        document.set(KEY, Vec::from_iter(faults.iter().map(Self::to_string)).into())
    }

    fn groups(&self) -> &[Group] {
        match &self.verb {
            Verb::Isolate(group) => std::slice::from_ref(group),
            Verb::Cut { between, .. } | Verb::Slow { between, .. } => between,
            Verb::Partition(sides) => sides,
            Verb::Disrupt(..) | Verb::Heal(_) | Verb::Note(_) => &[],
        }
    }
}

pub fn read_in_force(root: &mut Section<'_>, nodes: &[String]) -> Read<Vec<Fault>> {
    let checked = |value: &Value| Fault::read(value).and_then(|it| it.check(nodes).map(|()| it));
    root.or(KEY, Vec::new(), value::list(checked))
}

/// By the nodes' places.
pub fn cuts_of(faults: &[Fault], nodes: &[String]) -> Cuts {
    let pairs = (0..nodes.len()).flat_map(|from| (0..nodes.len()).map(move |to| (from, to)));
    let is_cut = |&(from, to): &(usize, usize)| {
        faults.iter().any(|fault| fault.cuts() && fault.touches(&nodes[from], &nodes[to]))
    };
    pairs.filter(is_cut).collect()
}

impl FromStr for Fault {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        match text.trim().split_once(' ') {
            Some(("note", note)) if !note.starts_with('\'') => {
                Self::of_words(&["note".into(), note.into()])
            }
            _ => Self::of_words(&shlex::split(text).ok_or("a quotation mark is not closed")?),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
