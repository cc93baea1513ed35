//! Whether a run's settings, scheduled changes and rules each met a packet.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use indexmap::IndexMap;
use toml::Value;

use crate::config::changes::Change;
use crate::config::fault::{self, Fault, Verb};
use crate::net::keys::stands_for;
use crate::net::keys::value::label;
use crate::net::router::PortParams;
use crate::net::router::stats::{PairStats, PortStats, RuleUse, Unmet, UnmetKind};

/// Bounds what a daemon that is changed for ever remembers.
const MOST_RULES: usize = 2000;
const MOST_LISTED: usize = 10;
const ETHERNET_MTU: u16 = 1500;

/// A driver calls [`Self::observe`] before each change to its ports, and at the end.
#[derive(Default)]
pub struct Coverage {
    ports: BTreeMap<String, Seen>,
    has_shaped: bool,
    failed_open: u64,
    /// What each pair had been offered.
    pairs: BTreeMap<String, u64>,
    /// Those in force that have met no packet yet, and those that were healed before they did.
    waiting_faults: Vec<Fault>,
    missed_faults: Vec<Fault>,
    has_had_faults: bool,
    /// For each change of the schedule that has been made, whether it has met a packet.
    changes: Vec<bool>,
    /// By port and key, the change whose value is in force.
    in_force: BTreeMap<String, BTreeMap<String, usize>>,
    /// By their keys, so that a rule which several ports have need act on only one of them.
    rules: IndexMap<Arc<str>, RuleUse>,
}

#[derive(Default)]
struct Seen {
    /// It grows when a packet comes to the line or leaves its queue.
    activity: u64,
    bypassed: u64,
    has_had_settings: bool,
}

impl Coverage {
    /// Takes every port's statistics, with the parameters that it has had since the last call.
    pub fn observe<'a>(&mut self, ports: impl Iterator<Item = (&'a PortParams, &'a PortStats)>) {
        let mut earlier = std::mem::take(&mut self.ports);
        self.failed_open = 0;
        for (params, stats) in ports {
            let before = earlier.remove(&params.name).unwrap_or_default();
            let bypassed = stats.counters.bypassed;
            let unseen = bypassed + stats.counters.failed_open;
            let activity = stats.ecn.total().saturating_sub(unseen) + stats.waits.count();
            self.failed_open += stats.counters.failed_open;
            if activity > before.activity {
                self.has_shaped |= has_settings(params);
                let in_force = self.in_force.remove(&params.name).unwrap_or_default();
                in_force.into_values().for_each(|change| self.changes[change] = true);
            }
            for rule in stats.rules.iter().filter_map(|rule| rule.usage.as_ref()) {
                self.observe_rule(rule);
            }
            let has_had_settings = before.has_had_settings || has_settings(params);
            self.ports.insert(params.name.clone(), Seen { activity, bypassed, has_had_settings });
        }
    }

    /// To be called before each fault, and at the end.
    pub fn observe_pairs(&mut self, pairs: &[PairStats]) {
        for pair in pairs {
            if self.pairs.insert(pair.name(), pair.offered()) != Some(pair.offered()) {
                let waiting = self.waiting_faults.len();
                self.waiting_faults.retain(|fault| !fault.touches(&pair.from, &pair.to));
                self.has_shaped |= self.waiting_faults.len() < waiting;
            }
        }
    }

    /// As [`Self::observe_pairs`], with the texts of the faults of connections that have acted.
    pub fn observe_disruptions(&mut self, met: &BTreeSet<String>) {
        self.has_shaped |= !met.is_empty();
        self.waiting_faults.retain(|fault| !met.contains(&fault.to_string()));
    }

    pub fn note_fault(&mut self, fault: &Fault) {
        if let Verb::Heal(_) = fault.verb {
            self.missed_faults.extend(self.waiting_faults.extract_if(.., |it| fault.heals(it)));
            self.missed_faults.truncate(MOST_RULES);
        } else if fault.acts()
            && self.waiting_faults.len() < MOST_RULES
            && !self.waiting_faults.contains(fault)
        {
            self.waiting_faults.push(fault.clone());
            self.has_had_faults = true;
        }
    }

    fn observe_rule(&mut self, rule: &RuleUse) {
        let has_room = self.rules.len() < MOST_RULES;
        match self.rules.get_mut(&rule.keys) {
            Some(known) => {
                known.matched = known.matched.max(rule.matched);
                known.awaits_limit &= rule.awaits_limit;
            }
            None if has_room => drop(self.rules.insert(rule.keys.clone(), rule.clone())),
            None => {}
        }
    }

    pub fn restart_schedule(&mut self) {
        self.changes.clear();
        self.in_force.clear();
    }

    /// Notes that the schedule's next change has been made.
    pub fn note_scheduled(&mut self, settings: &[(String, Value)]) {
        self.assign(settings, Some(self.changes.len()));
        // A fault is judged by itself.
        self.changes
            .push(!settings.is_empty() && settings.iter().all(|(key, _)| key == fault::KEY));
    }

    /// Notes any other change, which ends the schedule's say over the same keys.
    pub fn note_unscheduled(&mut self, settings: &[(String, Value)]) {
        self.assign(settings, None);
    }

    fn assign(&mut self, settings: &[(String, Value)], change: Option<usize>) {
        let keys = settings.iter().filter_map(|(key, _)| match key.split_once('.')? {
            ("port", rest) => rest.split_once('.'),
            // Any link's port will do.
            ("link", _) => Some(("* > *", key.as_str())),
            _ => None,
        });
        for (pattern, key) in keys {
            for port in self.ports.keys().filter(|port| stands_for(pattern, port)) {
                let in_force = self.in_force.entry(port.clone()).or_default();
                match change {
                    Some(change) => in_force.insert(key.into(), change),
                    None => in_force.remove(key),
                };
            }
        }
    }

    /// If nothing was shaped for want of traffic, that alone is given, since it explains the rest.
    pub fn unmet(&self, schedule: &[Change]) -> Vec<Unmet> {
        let line = self.unmet_line(!schedule.is_empty() || self.has_had_faults);
        if line.as_ref().is_some_and(|line| line.kind == UnmetKind::NoTraffic) {
            return line.into_iter().collect();
        }
        let changes = schedule.iter().enumerate().filter_map(|(place, change)| {
            let fate = match self.changes.get(place) {
                Some(true) => return None,
                Some(false) => "met no packet",
                None => "was never made, since the run ended first",
            };
            let keys =
                change.settings.iter().map(|(key, value)| format!("{key} = {}", label(value)));
            let keys = Vec::from_iter(keys).join(", ");
            Some(format!("the change at {} ({keys}) {fate}", change.at))
        });
        let rules =
            self.rules.values().filter(|rule| rule.matched < rule.needed || rule.awaits_limit).map(
                |rule| match rule.matched {
                    0 => format!("the rule {} met no packet", rule.keys),
                    _ if rule.awaits_limit => {
                        format!("no connection came to the limit of the rule {}", rule.keys)
                    }
                    matched => format!(
                        "the rule {} met {matched} packets, and so never came to number {}",
                        rule.keys, rule.needed
                    ),
                },
            );
        let changes = listed(UnmetKind::Change, "changes", changes);
        let rules = listed(UnmetKind::Rule, "rules", rules);
        let faults = self.missed_faults.iter().chain(&self.waiting_faults);
        let faults = faults.map(|fault| format!("the fault `{fault}` met no packet"));
        let faults = listed(UnmetKind::Fault, "faults", faults);
        line.into_iter()
            .chain(changes)
            .chain(rules)
            .chain(faults)
            .chain(self.unmet_by_failure())
            .collect()
    }

    fn unmet_by_failure(&self) -> Option<Unmet> {
        let message = format!(
            "for a while it failed open, and {} packets went by unshaped",
            self.failed_open
        );
        (self.failed_open > 0).then_some(Unmet { kind: UnmetKind::FailedOpen, message })
    }

    fn unmet_line(&self, has_schedule: bool) -> Option<Unmet> {
        let set = self.ports.iter().filter(|(_, seen)| seen.has_had_settings);
        let names: Vec<&str> = set.map(|(name, _)| name.as_str()).take(MOST_LISTED).collect();
        let bypassed: u64 = self.ports.values().map(|seen| seen.bypassed).sum();
        let (kind, cause) = if self.has_shaped {
            return None;
        } else if names.is_empty() && !has_schedule {
            (UnmetKind::NoSettings, "no port has a rate, a delay, a fault or a rule".into())
        } else if self.ports.values().any(|seen| seen.activity > 0) {
            let cause = match &names[..] {
                [] => {
                    "no port had a rate, a delay, a fault or a rule in the time that it ran".into()
                }
                names => format!(
                    "no packet took the line of port {} while that had its settings",
                    names.join(" or ")
                ),
            };
            (UnmetKind::NotShaped, cause)
        } else if bypassed > 0 {
            (UnmetKind::NotShaped, format!("`only` matched no packet, and let {bypassed} by"))
        } else {
            (UnmetKind::NoTraffic, "no packet came to the line".into())
        };
        Some(Unmet { kind, message: printable(&format!("nothing was shaped: {cause}")) })
    }
}

fn has_settings(port: &PortParams) -> bool {
    // An attached port only takes its device's MTU.
    let is_narrow = port.mtu < ETHERNET_MTU && port.bridged_to.is_none();
    port.line.is_shaped() || port.long_delay().as_nanos() > 0 || port.has_faults() || is_narrow
}

fn listed(kind: UnmetKind, plural: &str, mut all: impl Iterator<Item = String>) -> Vec<Unmet> {
    let mut messages: Vec<String> = all.by_ref().take(MOST_LISTED).collect();
    if let more @ 1.. = all.count() {
        messages.push(format!("the same goes for {more} more {plural}"));
    }
    messages.iter().map(|message| Unmet { kind, message: printable(message) }).collect()
}

/// It quotes the user's keys, which could be long or hold a terminal's control characters.
fn printable(text: &str) -> String {
    text.chars().take(400).map(|letter| if letter.is_control() { ' ' } else { letter }).collect()
}
