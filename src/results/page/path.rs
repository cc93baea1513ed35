//! The path and its settings, drawn.

use std::fmt::{self, Write};

use indexmap::IndexMap;

use html_escape::encode_text as escape;

use super::labels::shorten;
use crate::config::Document;
use crate::config::scenario::Scenario;
use crate::net::keys::quantity;
use crate::net::keys::value::label;
use crate::net::router::stats::Settings;
use crate::net::units::format_bit_rate;
use crate::results::text::table::figure;

/// In seconds: the usual time between samples.
const SAME_TIME: f64 = 0.1;
const MOST_PAIRS: usize = 12;
const MOST_IN_A_ROW: usize = 5;
const MOST_CHANGES: usize = 12;
const LONGEST_CHANGE: usize = 160;

/// One direction of a link.
#[derive(Clone)]
pub struct Hop {
    pub port: String,
    pub from: String,
    pub to: String,
    pub settings: Settings,
}

#[derive(Clone, Default)]
pub struct Path {
    pub hops: Vec<Hop>,
    /// The port that stands out.
    pub bottleneck: Option<String>,
    /// Each one's time in seconds, and what it was.
    pub changes: Vec<(f64, String)>,
}

impl Hop {
    /// Its rate, delay and queue.
    pub fn headline(&self) -> String {
        let get = |key: &str| self.settings.get(key).filter(|value| *value != "none");
        let rate = get("rate").map(|text| {
            let unread = if text == "auto" { "gateway" } else { text };
            quantity::rate(text)
                .map_or(unread.into(), |rate| format_bit_rate(rate.as_bits_per_second() as f64))
        });
        let rate = rate.or_else(|| get("trace").map(|name| format!("the trace {name}")));
        let delay = get("delay").map(|text| {
            quantity::span(text).map_or(text.clone(), |delay| figure(delay.as_millis_f64()) + " ms")
        });
        let queue = get("queue.kind").filter(|_| rate.is_some()).cloned();
        let parts = [rate.or(Some("unshaped".into())), delay, queue];
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    pub fn other_settings(&self) -> String {
        let others = self.settings.iter();
        let others = others
            .filter(|(key, _)| !["rate", "trace", "delay", "queue.kind"].contains(&key.as_str()));
        others.map(|(key, value)| format!("{key} = {value}")).collect::<Vec<_>>().join(", ")
    }
}

impl Path {
    pub fn of_scenario(document: &Document, scenario: &Scenario) -> Self {
        let routers = &scenario.topology.routers;
        let hops = scenario.topology.links.iter().map(|link| Hop {
            port: link.port.name.clone(),
            from: routers[link.from].clone(),
            to: routers[link.to].clone(),
            settings: document.settings_of(&link.port),
        });
        let changes = scenario.schedule.iter().map(|change| {
            let settings = change.settings.iter();
            let settings = settings.map(|(key, value)| {
                format!("{} = {}", key.trim_start_matches("port."), label(value))
            });
            (change.at.as_secs_f64(), settings.collect::<Vec<_>>().join(", "))
        });
        let changes = changes.filter(|(at, _)| *at < scenario.duration.as_secs_f64()).collect();
        Self { hops: hops.collect(), bottleneck: None, changes }
    }

    pub fn narrowest(&self) -> Option<&Hop> {
        self.hops.iter().find(|hop| Some(&hop.port) == self.bottleneck.as_ref())
    }

    /// Whether the two bottlenecks had the same line, as far as samples can tell.
    pub fn has_capacity_of(&self, other: &Self) -> bool {
        let line = |path: &Self| {
            path.narrowest().map(|hop| ["rate", "trace"].map(|key| hop.settings.get(key).cloned()))
        };
        let mut changes = self.changes.iter().zip(&other.changes);
        line(self) == line(other)
            && self.changes.len() == other.changes.len()
            && changes
                .all(|(ours, theirs)| ours.1 == theirs.1 && (ours.0 - theirs.0).abs() <= SAME_TIME)
    }

    pub fn change_times(&self) -> Vec<f64> {
        self.changes.iter().map(|(time, _)| *time).collect()
    }

    /// Links that follow one another share a row.
    pub(super) fn draw(&self, out: &mut impl Write) -> fmt::Result {
        let mut pairs: IndexMap<(&str, &str), Vec<&Hop>> = IndexMap::new();
        for hop in &self.hops {
            let back = (&*hop.to, &*hop.from);
            let pair = if pairs.contains_key(&back) { back } else { (&*hop.from, &*hop.to) };
            pairs.entry(pair).or_default().push(hop);
        }
        let shown: Vec<_> = pairs.iter().take(MOST_PAIRS).collect();
        let node = |name| format!("<div class=\"node\">{}</div>", escape(&shorten(name, 40)));
        for row in shown
            .chunk_by(|(a, _), (b, _)| a.1 == b.0)
            .flat_map(|chain| chain.chunks(MOST_IN_A_ROW))
        {
            write!(out, "<div class=\"path\">{}", node(row[0].0.0))?;
            for ((from, to), hops) in row {
                out.write_str("<div class=\"wires\">")?;
                hops.iter().try_for_each(|hop| self.draw_wire(out, hop, hop.from == *from))?;
                write!(out, "</div>{}", node(to))?;
            }
            out.write_str("</div>\n")?;
        }
        if pairs.len() > MOST_PAIRS {
            let more = pairs.len() - MOST_PAIRS;
            writeln!(out, "<p class=\"sub\">{more} more links are not drawn.</p>")?;
        }
        for ((time, change), number) in self.changes.iter().zip(1..=MOST_CHANGES) {
            let change = shorten(change, LONGEST_CHANGE);
            let (time, change) = (figure(*time), escape(&change));
            writeln!(out, "<p class=\"sub\">({number}) At {time} s: {change}</p>")?;
        }
        if self.changes.len() > MOST_CHANGES {
            let all = self.changes.len();
            writeln!(out, "<p class=\"sub\">There were {all} changes in all.</p>")?;
        }
        Ok(())
    }

    fn draw_wire(&self, out: &mut impl Write, hop: &Hop, is_onward: bool) -> fmt::Result {
        let way = if is_onward { "on" } else { "back" };
        let stress = if Some(&hop.port) == self.bottleneck.as_ref() { " narrowest" } else { "" };
        let (headline, rest) = (hop.headline(), hop.other_settings());
        let (headline, rest) = (escape(&headline), escape(&rest));
        write!(out, "<div class=\"wire {way}{stress}\">{headline}<small>{rest}</small></div>")
    }
}
