//! One self-contained HTML page. It has no script, so it works wherever a file can be shown.

mod axis;
mod chart;
mod cluster;
mod drawing;
mod export;
mod graph;
mod labels;
mod overlay;
mod palette;
mod path;
mod recorded_run;
mod run;
mod scenario_run;
mod sequence;
mod series_charts;
mod sweep_charts;
mod timeline;

use std::fmt::{self, Write};

use chart::Chart;
pub use chart::Points;
use html_escape::{encode_double_quoted_attribute as attribute, encode_text as escape};
use labels::slug;
use palette::Palette;
pub use path::{Hop, Path};
pub use run::{FELL_BEHIND, PortResult, Run, tile};
pub use scenario_run::MOST_POINTS_WITH_SERIES;
pub use timeline::Timeline;

use crate::results::Provenance;
use crate::results::text::table::Table;

const STYLE: &str = include_str!("style.css");
const PROVENANCE_TAG: &str = "<pre id=\"provenance\">";
const HEAD: &str = "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
    <meta name=\"viewport\" content=\"width=device-width,initial-scale=1\">\n\
    <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n";

pub struct Page {
    title: String,
    subtitle: String,
    blocks: Vec<Block>,
    palette: Palette,
    /// One for each run.
    pub provenance: Vec<Provenance>,
}

pub enum Block {
    /// With the name by which a link finds it.
    Heading(String, String),
    Text(String),
    Warning(String),
    Path(Path),
    Graph(graph::Graph),
    /// Each figure's name and value.
    Tiles(Vec<(String, String)>),
    Table(Table),
    Entries(Vec<Entry>),
    Timeline(Timeline),
    /// Side by side where there is room.
    Grid(Vec<Chart>),
    Wide(Chart),
}

/// A link, with a sentence about it.
pub struct Entry {
    pub verdict: Option<&'static str>,
    pub name: String,
    pub link: String,
    pub text: String,
}

impl Block {
    fn warning(message: &str) -> Self {
        Self::Warning(format!("Warning: {message}."))
    }

    pub fn heading(text: &str) -> Self {
        Self::Heading(text.into(), slug(text))
    }
}

impl Page {
    pub fn new(title: &str, subtitle: &str) -> Self {
        let (title, subtitle) = (title.into(), subtitle.into());
        Self {
            title,
            subtitle,
            blocks: Vec::new(),
            palette: Palette::default(),
            provenance: Vec::new(),
        }
    }

    /// Gives these flows or runs their colours, for every chart and table.
    pub fn colour<'a>(&mut self, names: impl IntoIterator<Item = &'a str>) {
        self.palette.add(names);
    }

    pub fn add(&mut self, blocks: impl IntoIterator<Item = Block>) {
        self.blocks.extend(blocks);
    }

    fn write_block(&self, out: &mut fmt::Formatter<'_>, block: &Block) -> fmt::Result {
        let draw = |out: &mut fmt::Formatter<'_>, chart| drawing::draw(out, chart, &self.palette);
        match block {
            Block::Heading(text, id) => {
                writeln!(out, "<h2 id=\"{}\">{}</h2>", attribute(id), escape(text))
            }
            Block::Text(text) => writeln!(out, "<p>{}</p>", escape(text)),
            Block::Warning(text) => writeln!(out, "<p class=\"warning\">{}</p>", escape(text)),
            Block::Path(path) => path.draw(out),
            Block::Graph(graph) => graph.draw(out),
            Block::Tiles(tiles) => {
                out.write_str("<div class=\"tiles\">")?;
                for (name, value) in tiles {
                    let (name, value) = (escape(name), escape(value));
                    write!(out, "<div><small>{name}</small><b>{value}</b></div>")?;
                }
                out.write_str("</div>\n")
            }
            Block::Table(table) => self.write_table(out, table),
            Block::Entries(entries) => write_entries(out, entries),
            Block::Timeline(timeline) => timeline
                .charts()
                .iter()
                .try_for_each(|chart| drawing::draw(out, chart, &self.palette)),
            Block::Wide(chart) => draw(out, chart),
            Block::Grid(charts) => {
                out.write_str("<div class=\"grid\">\n")?;
                charts.iter().try_for_each(|chart| draw(out, chart))?;
                out.write_str("</div>\n")
            }
        }
    }

    fn write_table(&self, out: &mut impl Write, table: &Table) -> fmt::Result {
        out.write_str("<div class=\"scroll\"><table>\n")?;
        let rows = table.rows.iter().map(|row| (row, "td"));
        for (row, tag) in std::iter::once((&table.header, "th")).chain(rows) {
            out.write_str("<tr>")?;
            for (index, cell) in row.iter().enumerate() {
                let class = if index < table.text_columns { " class=\"text\"" } else { "" };
                write!(out, "<{tag}{class}>")?;
                if let Some(colour) = self.palette.of(cell).filter(|_| index == 0 && tag == "td") {
                    write!(out, "<i class=\"key {colour}\"></i>")?;
                }
                write!(out, "{}</{tag}>", escape(cell).replace('\n', "<br>"))?;
            }
            out.write_str("</tr>\n")?;
        }
        out.write_str("</table></div>\n")
    }
}

impl fmt::Display for Page {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (title, subtitle) = (escape(&self.title), escape(&self.subtitle));
        writeln!(out, "{HEAD}<title>{title} · {subtitle}</title>\n<style>\n{STYLE}</style>")?;
        writeln!(out, "<h1>{title}</h1>\n<p class=\"sub\">{subtitle}</p>")?;
        self.blocks.iter().try_for_each(|block| self.write_block(out, block))?;
        if !self.provenance.is_empty() {
            write!(out, "<details><summary>Provenance</summary>{PROVENANCE_TAG}")?;
            for provenance in &self.provenance {
                writeln!(
                    out,
                    "{}",
                    escape(&serde_json::to_string(provenance).unwrap_or_default())
                )?;
            }
            out.write_str("</pre></details>\n")?;
        }
        out.write_str("</html>\n")
    }
}

pub fn provenance_in(page: &str) -> Vec<Provenance> {
    let lines = page.split_once(PROVENANCE_TAG).into_iter().flat_map(|(_, rest)| rest.lines());
    lines
        .map_while(|line| serde_json::from_str(&html_escape::decode_html_entities(line)).ok())
        .collect()
}

fn write_entries(out: &mut impl Write, entries: &[Entry]) -> fmt::Result {
    let is_plain = entries.iter().all(|entry| entry.verdict.is_none());
    writeln!(out, "<ul class=\"entries{}\">", if is_plain { " plain" } else { "" })?;
    for Entry { verdict, name, link, text } in entries {
        let verdict =
            verdict.map(|word| format!("<b class=\"{word}\">{word}</b>")).unwrap_or_default();
        let (link, name, text) = (attribute(link), escape(name), escape(text));
        writeln!(out, "<li>{verdict}<a href=\"{link}\">{name}</a><span>{text}</span></li>")?;
    }
    out.write_str("</ul>\n")
}
