//! How each segment's delay differs from the line's.

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use crate::net::units::Span;

/// In standard deviations. A draw beyond these, one in 16,000 or in 300,000, is cut to them.
const WIDEST_NORMAL: f64 = 4.0;
const LONGEST_PARETO: f64 = 76.0;
/// Pareto's distribution of shape 3, as netem has it, from 1 up: its mean, and its deviation.
const PARETO_MEAN: f64 = 1.5;
const PARETO_DEVIATION: f64 = 0.866_025_403_784_438_6;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Params {
    /// The furthest of an even draw, and the standard deviation of the others.
    pub size: Span,
    pub shape: Shape,
    /// Between one segment's draw and the next.
    pub correlation: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Shape {
    #[default]
    Uniform,
    Normal,
    Pareto,
}

impl Params {
    /// The most that a draw takes off the delay.
    pub fn most_saved(&self) -> Span {
        match self.shape {
            Shape::Uniform => self.size,
            _ => self.size.scaled(self.shape.lowest()),
        }
    }
}

impl Shape {
    /// How many sizes its lowest draw is under its mean.
    fn lowest(self) -> f64 {
        match self {
            Self::Uniform => 1.0,
            Self::Normal => WIDEST_NORMAL,
            Self::Pareto => (PARETO_MEAN - 1.0) / PARETO_DEVIATION,
        }
    }

    /// In sizes above its lowest.
    fn draw(self, random: &mut Pcg64Mcg) -> f64 {
        let even: f64 = random.random();
        match self {
            Self::Uniform => 2.0 * even,
            Self::Normal => {
                let angle = std::f64::consts::TAU * random.random::<f64>();
                let normal = (-2.0 * (1.0 - even).ln()).sqrt() * angle.cos();
                normal.clamp(-WIDEST_NORMAL, WIDEST_NORMAL) + WIDEST_NORMAL
            }
            Self::Pareto => {
                ((1.0 / (1.0 - even).cbrt() - 1.0) / PARETO_DEVIATION).min(LONGEST_PARETO)
            }
        }
    }
}

#[derive(Default)]
pub struct Jitter {
    last: Option<f64>,
}

impl Jitter {
    /// Repeating a draw gives the correlation and keeps the distribution. Blending two, as netem
    /// does, would narrow it.
    pub fn vary(&mut self, delay: Span, params: &Params, random: &mut Pcg64Mcg) -> Span {
        let kept = self
            .last
            .filter(|_| params.correlation > 0.0 && random.random::<f64>() < params.correlation);
        let draw = *self.last.insert(kept.unwrap_or_else(|| params.shape.draw(random)));
        delay + params.size.scaled(draw) - params.most_saved()
    }
}
