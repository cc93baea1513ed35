//! How a receiver sets its window from the marks that it sees (ATN, §3.2 and §4.1.2.2).

pub const MOST_CREDIT: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub rule: Rule,
    pub initial: u32,
    pub most: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    Fixed,
    /// A mark closes the window to one. It reopens by one for every `windows` unmarked windows.
    Withdraw {
        windows: u32,
    },
    /// The manual's rule: after 2 x WR packets, add one, or take an eighth if half were marked.
    Sample,
}

pub struct Credit {
    params: Params,
    window: f64,
    packets: u64,
    marks: u64,
    /// While credit is withdrawn, the upper edge stays here until the lower one reaches it.
    frozen_edge: Option<u64>,
    /// The upper edge last advertised.
    edge: u64,
}

impl Credit {
    pub fn new(params: Params) -> Self {
        let window = params.initial.min(params.most);
        Self {
            params,
            window: window.into(),
            packets: 0,
            marks: 0,
            frozen_edge: None,
            edge: window.into(),
        }
    }

    /// Counts a packet, and gives the credit to advertise from `cumulative` on.
    pub fn on_packet(&mut self, cumulative: u64, is_marked: bool) -> u32 {
        self.packets += 1;
        self.marks += u64::from(is_marked);
        let window = self.window.round() as u64;
        match self.params.rule {
            Rule::Withdraw { .. } if is_marked || self.frozen_edge.is_some() => {
                self.frozen_edge = Some(self.edge).filter(|&edge| cumulative < edge);
                self.change_to(1.0);
            }
            Rule::Withdraw { windows } if self.packets >= window * u64::from(windows) => {
                self.change_to(self.window + 1.0)
            }
            Rule::Sample if self.packets >= 2 * window => {
                self.change_to(if 2 * self.marks < self.packets {
                    self.window + 1.0
                } else {
                    self.window * 0.875
                });
            }
            _ => {}
        }
        self.edge = self.frozen_edge.unwrap_or(cumulative + self.window.round() as u64);
        (self.edge - cumulative) as u32
    }

    fn change_to(&mut self, window: f64) {
        self.window = window.clamp(1.0, self.params.most.into());
        (self.packets, self.marks) = (0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The credit after each packet, where `x` is a marked one.
    fn credits(rule: Rule, initial: u32, packets: &str) -> Vec<u32> {
        let mut credit = Credit::new(Params { rule, initial, most: 5 });
        let numbered = packets.chars().zip(1..);
        numbered.map(|(packet, cumulative)| credit.on_packet(cumulative, packet == 'x')).collect()
    }

    #[test]
    fn withdrawn_credit_never_takes_back_what_was_granted() {
        assert_eq!(
            credits(Rule::Withdraw { windows: 2 }, 4, ".x.x......."),
            [4, 3, 2, 1, 1, 1, 2, 2, 2, 2, 3]
        );
    }

    #[test]
    fn the_sampling_rule_decides_every_two_windows_by_majority() {
        assert_eq!(
            credits(Rule::Sample, 3, "xx....xxxx....xxxxxxxx"),
            [&[3; 5][..], &[4; 16], &[3]].concat()
        );
        assert_eq!(credits(Rule::Sample, 5, "..........."), [5; 11]);
    }
}
