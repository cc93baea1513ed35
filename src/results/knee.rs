//! Each flow's knee: the most that it could fairly get, at the least possible RTT.

use crate::config::scenario::Scenario;
use crate::net::host::keys::ACK_LEN;
use crate::net::units::Span;

#[derive(Clone, Copy, Debug)]
pub struct Knee {
    pub bits_per_second: f64,
    pub rtt: Span,
}

/// The knees of the sources that `is_on` picks, on the links as they are at the start.
pub fn knees(scenario: &Scenario, is_on: impl Fn(usize) -> bool) -> Vec<Knee> {
    let topology = &scenario.topology;
    let unloaded = |from, to, len: u16| {
        let lines = topology.path(from, to).map(|link| &topology.links[link].port.line);
        lines.fold(Span::ZERO, |sum, line| {
            sum + line.delay + line.mean_rate().map_or(Span::ZERO, |rate| rate.time_for(len.into()))
        })
    };
    let paths = scenario.sources.iter().enumerate();
    let paths = paths.map(|(index, source)| {
        topology.path(source.from, source.to).filter(|_| is_on(index)).collect()
    });
    let capacities = topology.links.iter().map(|link| link.port.line.mean_rate());
    let capacities =
        capacities.map(|rate| rate.map_or(f64::INFINITY, |rate| rate.as_bits_per_second() as f64));
    let shares = max_min_shares(&paths.collect::<Vec<_>>(), capacities.collect());

    let knees = scenario.sources.iter().zip(shares).map(|(source, bits_per_second)| {
        let there = unloaded(source.from, source.to, source.sender.size);
        Knee {
            bits_per_second,
            rtt: there + unloaded(source.to, source.from, ACK_LEN) + source.delay,
        }
    });
    knees.collect()
}

/// Fills the tightest link, takes its flows out, and repeats. An empty path gets nothing.
fn max_min_shares(paths: &[Vec<usize>], mut capacities: Vec<f64>) -> Vec<f64> {
    let mut shares = vec![0.0; paths.len()];
    let mut open: Vec<usize> = (0..paths.len()).collect();
    loop {
        let mut users = vec![0u32; capacities.len()];
        open.iter().flat_map(|&flow| &paths[flow]).for_each(|&link| users[link] += 1);
        let offers = (0..users.len())
            .filter(|&link| users[link] > 0)
            .map(|link| (link, capacities[link] / f64::from(users[link])));
        let Some((tightest, share)) = offers.min_by(|a, b| a.1.total_cmp(&b.1)) else {
            return shares;
        };
        for flow in open.extract_if(.., |flow| paths[*flow].contains(&tightest)) {
            shares[flow] = share;
            paths[flow].iter().for_each(|&link| capacities[link] -= share);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn what_one_bottleneck_withholds_goes_to_others() {
        let paths = [vec![0, 1], vec![0], vec![1], vec![]];
        assert_eq!(super::max_min_shares(&paths, vec![10.0, 4.0]), [2.0, 8.0, 2.0, 0.0]);
    }
}
