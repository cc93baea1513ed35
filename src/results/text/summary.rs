//! What each direction carried and lost between two samples.

use super::nodes;
use super::status::gateway_table;
use super::table::{Table, time_or_dash};
use crate::net::router::stats::Stats;
use crate::net::units::format_bit_rate;
use crate::results::interval::{Between, Interval};

/// A row for each port, and then one for each reason for a drop, if there was any.
pub fn tables(Between { before, after }: Between<&Stats>) -> Vec<Table> {
    if !before.nodes.is_empty() {
        return vec![nodes::pairs(Between { before, after })];
    }
    let before = &before.clone().with_ports_of(after);
    let (mut ports, mut drops) = (Vec::new(), Vec::new());
    for (name, interval) in (Between { before, after }).ports() {
        ports.push(port_row(name, interval));
        drops.extend(interval.drops().map(|(reason, is_inbound, count)| {
            let way = if is_inbound { "from" } else { "toward" };
            vec![format!("{way} {name}"), reason.into(), count.to_string()]
        }));
    }
    let header =
        ["toward", "queue", "packets", "mean rate", "queue delay", "p99", "marked", "dropped"];
    let drops = (!drops.is_empty()).then(|| Table::new(&["dropped", "for", "packets"], 2, drops));
    let gateway = Some(gateway_table(after)).filter(|table| !table.rows.is_empty());
    [Table::new(&header, 2, ports)].into_iter().chain(gateway).chain(drops).collect()
}

fn port_row(name: &str, interval: Interval<'_>) -> Vec<String> {
    let after = interval.after;

    let rate = Some(interval.bits_per_second()).filter(|rate| rate.is_finite());
    vec![
        name.into(),
        after.queue_in_use().unwrap_or("unshaped").into(),
        interval.packets().to_string(),
        rate.map_or("-".into(), format_bit_rate),
        time_or_dash(interval.queue_delay()),
        time_or_dash(interval.queue_delay_p99()),
        interval.count(|port| port.counters.marked).to_string(),
        interval.count(|port| port.dropped_going(false)).to_string(),
    ]
}
