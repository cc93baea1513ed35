//! The imports in `src/` point down the layers of `docs/architecture.md`, and never go round in a
//! circle. Tests may import what they like.

#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use syn::visit::{self, Visit};
use syn::{Ident, ItemMod, ItemUse, UseTree, Visibility};

/// From the top. What shares a layer may not import its neighbour.
const LAYERS: [&[&str]; 6] =
    [&["cli", "fuzz"], &["grade"], &["drivers"], &["results"], &["config", "sys"], &["net"]];

type Path = Vec<String>;
/// For each file, by its module's path, the files that define what it uses.
type Graph = BTreeMap<Path, BTreeSet<Path>>;

#[derive(Default)]
struct File {
    /// What each `use` brings in, by its name here.
    imports: BTreeMap<String, Path>,
    /// Every path in it, but for those that it only re-exports.
    mentions: Vec<Path>,
}

impl Visit<'_> for File {
    fn visit_item_mod(&mut self, module: &ItemMod) {
        if module.ident != "tests" {
            visit::visit_item_mod(self, module);
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        for (name, path) in leaves(&item.tree, Path::new()) {
            self.mentions.extend(matches!(item.vis, Visibility::Inherited).then(|| path.clone()));
            self.imports.insert(name, path);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentions.push(path.segments.iter().map(|part| part.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    /// `pub(super)` uses nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}
}

fn leaves(tree: &UseTree, prefix: Path) -> Vec<(String, Path)> {
    let with = |part: &Ident| [&prefix[..], &[part.to_string()]].concat();
    match tree {
        UseTree::Path(path) => leaves(&path.tree, with(&path.ident)),
        UseTree::Group(group) => {
            group.items.iter().flat_map(|tree| leaves(tree, prefix.clone())).collect()
        }
        UseTree::Name(name) if name.ident == "self" => {
            vec![(prefix.last().unwrap().clone(), prefix)]
        }
        UseTree::Name(name) => vec![(name.ident.to_string(), with(&name.ident))],
        UseTree::Rename(rename) => vec![(rename.rename.to_string(), with(&rename.ident))],
        UseTree::Glob(_) => vec![("*".into(), with(&syn::parse_str("everything").unwrap()))],
    }
}

/// The file that defines what `path` names in the module `from`, if that is an item of this crate's.
fn definer(files: &BTreeMap<Path, File>, from: &[String], path: &[String]) -> Option<Path> {
    let (first, rest) = path.split_first()?;
    let child = [from, std::slice::from_ref(first)].concat();
    match (first.as_str(), files.get(from).and_then(|file| file.imports.get(first))) {
        ("crate", _) => definer(files, &[], rest),
        ("super", _) => definer(files, from.split_last()?.1, rest),
        _ if files.contains_key(&child) => definer(files, &child, rest),
        (_, Some(import)) if import[0] == *first => None,
        (_, Some(import)) => definer(files, from, &[import, rest].concat()),
        (_, None) => Some(from.into()),
    }
}

/// `sources` has each file's name below `src/`, and its text.
fn graph(sources: impl IntoIterator<Item = (String, String)>) -> Graph {
    let read = |(name, text): (String, String)| {
        let mut file = File::default();
        file.visit_file(&syn::parse_file(&text).unwrap());
        let parts = name.trim_end_matches(".rs").split('/').filter(|part| *part != "mod");
        (parts.map(String::from).collect(), file)
    };
    let files: BTreeMap<Path, File> = sources.into_iter().map(read).collect();
    let used_by = |(module, file): (&Path, &File)| {
        let used = file.mentions.iter().filter_map(|path| definer(&files, module, path));
        (module.clone(), used.filter(|other| other != module && !other.is_empty()).collect())
    };
    files.iter().map(used_by).collect()
}

fn graph_of_knee() -> Graph {
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/src/");
    let paths = glob::glob(&format!("{}**/*.rs", glob::Pattern::escape(root))).unwrap();
    let sources = paths.map(Result::unwrap).map(|path| {
        (path.to_str().unwrap()[root.len()..].to_owned(), fs::read_to_string(path).unwrap())
    });
    let is_product =
        |name: &str| !name.contains("/tests") && !["lib.rs", "main.rs"].contains(&name);
    let graph = graph(sources.filter(|(name, _)| is_product(name)));
    assert!(graph.values().flatten().count() > graph.len(), "the imports were not found");
    graph
}

fn upward_imports(graph: &Graph) -> Vec<String> {
    let layer = |file: &Path| {
        let found = LAYERS.iter().position(|layer| layer.contains(&file[0].as_str()));
        found.unwrap_or_else(|| panic!("{} is in no layer", file[0]))
    };
    let imports = graph.iter().flat_map(|(from, all)| all.iter().map(move |to| (from, to)));
    imports
        .filter(|(from, to)| from[0] != to[0] && layer(from) >= layer(to))
        .map(|(from, to)| format!("{} uses {}", from.join("::"), to.join("::")))
        .collect()
}

/// The imports that lie on a circle.
fn circular_imports(graph: &Graph) -> Vec<String> {
    let reaches = |start: &Path, goal: &Path| {
        let (mut seen, mut open) = (BTreeSet::new(), vec![start]);
        while let Some(file) = open.pop() {
            open.extend(graph[file].iter().filter(|&next| seen.insert(next)));
        }
        seen.contains(goal)
    };
    let imports = graph.iter().flat_map(|(from, all)| all.iter().map(move |to| (from, to)));
    imports
        .filter(|(from, to)| reaches(to, from))
        .map(|(from, to)| format!("{} uses {}", from.join("::"), to.join("::")))
        .collect()
}

#[test]
fn imports_point_down_the_layers() {
    assert_eq!(upward_imports(&graph_of_knee()), [""; 0]);
}

#[test]
fn only_the_command_line_deals_with_signals() {
    let (graph, signals) = (graph_of_knee(), ["sys", "signals"].map(String::from).to_vec());
    let users = graph.iter().filter(|(_, used)| used.contains(&signals));
    assert_eq!(BTreeSet::from_iter(users.map(|(file, _)| &*file[0])), ["cli", "sys"].into());
}

#[test]
fn no_files_import_one_another_in_a_circle() {
    let circles = circular_imports(&graph_of_knee());
    assert!(circles.is_empty(), "put what they share in a file below them: {circles:#?}");
}

#[test]
fn both_faults_are_found_through_re_exports_and_whole_paths() {
    let sources = [
        ("net/mod.rs", "mod a; mod b; pub use a::A; pub use b::B;"),
        ("net/a.rs", "use super::B; pub struct A(B);"),
        ("net/b.rs", "pub struct B(Box<crate::net::A>); fn f() { crate::sys::now() }"),
        ("sys/mod.rs", "use crate::config; pub fn now() { config::read() }"),
        ("config/mod.rs", "pub fn read() {} mod tests { use crate::sys::now; }"),
    ];
    let graph = graph(sources.map(|(name, text)| (name.into(), text.into())));
    assert_eq!(upward_imports(&graph), ["net::b uses sys", "sys uses config"]);
    assert_eq!(circular_imports(&graph), ["net::a uses net::b", "net::b uses net::a"]);
}
