//! Which colour each flow has.

use indexmap::IndexSet;

/// Classes of the style sheet. The first six are Okabe and Ito's, which the colour-blind can tell apart.
pub const COLOURS: [&str; 10] = ["c0", "c1", "c2", "c3", "c4", "c5", "c6", "c7", "c8", "c9"];

#[derive(Default)]
pub struct Palette(IndexSet<String>);

impl Palette {
    pub fn add<'a>(&mut self, names: impl IntoIterator<Item = &'a str>) {
        self.0.extend(names.into_iter().map(String::from));
        self.0.truncate(COLOURS.len());
    }

    pub fn of(&self, name: &str) -> Option<&'static str> {
        Some(COLOURS[self.0.get_index_of(name)?])
    }

    /// For the lines of one chart. A name with no colour of its own takes one that no flow has,
    /// and failing that one that this chart does not use.
    pub fn for_chart(&self, names: &[&str]) -> Vec<&'static str> {
        let own: Vec<_> = names.iter().map(|name| self.of(name)).collect();
        let spare = COLOURS.into_iter().cycle().skip(self.0.len());
        let mut spare = spare.take(COLOURS.len()).filter(|colour| !own.contains(&Some(colour)));
        own.iter().map(|own| own.or_else(|| spare.next()).unwrap_or("ink")).collect()
    }
}
