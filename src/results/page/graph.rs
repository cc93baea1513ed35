//! Nodes on a ring, and the links between them.

use std::f64::consts::TAU;
use std::fmt::{self, Write};

use html_escape::encode_text as escape;

use super::labels::shorten;

/// With more nodes than these, there is no room for the links' labels, and then for their lines.
const MOST_LABELLED: usize = 6;
const MOST_JOINED: usize = 24;

pub struct Graph {
    pub nodes: Vec<String>,
    pub edges: Vec<Edge>,
}

pub struct Edge {
    pub ends: [usize; 2],
    /// A pair with no link has none.
    pub label: Option<String>,
    pub was_cut: bool,
}

impl Graph {
    pub fn draw(&self, out: &mut impl Write) -> fmt::Result {
        let count = self.nodes.len();
        let place = |node: usize| {
            let (sin, cos) = (TAU * node as f64 / count as f64
                + if count == 2 { -TAU / 4.0 } else { 0.0 })
            .sin_cos();
            [50.0 + 42.0 * sin, 50.0 - 42.0 * cos]
        };
        let put = |out: &mut dyn Write, class: &str, [x, y]: [f64; 2], text: &str| {
            write!(
                out,
                "<span class=\"{class}\" style=\"left:{x:.1}%;top:{y:.1}%\">{}</span>",
                escape(text)
            )
        };
        let size = if count > MOST_LABELLED { " many" } else { "" };
        write!(
            out,
            "<div class=\"graph{size}\"><svg viewBox=\"0 0 100 100\" preserveAspectRatio=\"none\" aria-hidden=\"true\">"
        )?;
        for Edge { ends, label, was_cut } in self.edges.iter().filter(|_| count <= MOST_JOINED) {
            let [[x1, y1], [x2, y2]] = ends.map(place);
            let colour = if *was_cut { "fail" } else { "ink" };
            let dashes = if label.is_none() { " unlinked" } else { "" };
            write!(
                out,
                "<path class=\"{colour}{dashes}\" d=\"M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}\"/>"
            )?;
        }
        out.write_str("</svg>")?;
        for Edge { ends, label, .. } in self.edges.iter().filter(|_| count <= MOST_LABELLED) {
            let [from, to] = ends.map(place);
            // Off the middle, where the diagonals of a square or a hexagon cross.
            let along = if 2 * (ends[1] - ends[0]) == count && count > 2 { 0.35 } else { 0.5 };
            let middle = [0, 1].map(|axis| from[axis] + along * (to[axis] - from[axis]));
            label.iter().try_for_each(|label| put(out, "label", middle, &shorten(label, 60)))?;
        }
        for (node, name) in self.nodes.iter().enumerate() {
            put(out, "node", place(node), &shorten(name, 24))?;
        }
        out.write_str(
            "</div>\n<p class=\"sub\">Delays are one way. A dotted pair has no link, and a red one was cut at some time.</p>\n",
        )
    }
}
