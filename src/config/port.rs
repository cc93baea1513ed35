//! The keys of a port that the router's core uses.

use super::section::{Read, Section};
use super::{line, queue, streams, value};

use crate::router::{PortParams, quench};
use crate::units::Span;

/// RFC 791.
const SMALLEST_MTU: u16 = 68;
/// A worker copies a port's whole table at once, so that its rows add up.
const MOST_FLOWS: usize = 16_384;

/// Reads all but the addresses.
pub fn read(name: &str, section: &mut Section<'_>) -> Read<PortParams> {
    let mtu = section.or("mtu", 1500, value::integer(SMALLEST_MTU..=u16::MAX))?;
    let line = line::read(section)?;
    let packet_time = line.mean_rate().map_or(Span::ZERO, |rate| rate.time_for(mtu.into()));
    let queue = section.table("queue", |section| queue::read(section, mtu, packet_time))?;
    let limit = queue.limit.packets;
    Ok(PortParams {
        name: name.into(),
        addresses: Vec::new(),
        subnets: Vec::new(),
        routes: Vec::new(),
        mtu,
        checks_source: true,
        site: None,
        line,
        queue,
        flow_table_size: section.or("flow_table_size", 1024, value::integer(0..=MOST_FLOWS))?,
        quench: section.table("quench", |section| read_quench(section, limit))?,
        streams: section.table("streams", |section| streams::read(section, limit, packet_time))?,
    })
}

pub fn read_addresses(port: &mut PortParams, section: &mut Section<'_>) -> Read<()> {
    port.subnets = section.or("host", Vec::new(), value::list(value::prefix))?;
    port.addresses = section.or("address", Vec::new(), value::list(value::address))?;
    port.routes = section.or("routes", Vec::new(), value::list(value::prefix))?;
    port.checks_source = section.or("check_source", true, value::boolean)?;
    Ok(())
}

fn read_quench(section: &mut Section<'_>, limit: usize) -> Read<Option<quench::Params>> {
    let enabled = section.or("enabled", false, value::boolean)?;
    let params = quench::Params {
        at: section.or(
            "at",
            Some(limit.div_ceil(2)),
            value::unless("never", value::whole_depth(limit)),
        )?,
        on_discard: section.or("on_discard", true, value::boolean)?,
        max_per_second: section.or("max_per_second", 10, value::integer(1..=1_000_000))?,
    };
    if enabled && params.at.is_none() && !params.on_discard {
        return Err(
            section.fault("on_discard", "with this off and `at` never, no quench would be sent")
        );
    }
    Ok(enabled.then_some(params))
}
