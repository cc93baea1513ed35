//! ssh refuses an included file that neither root nor the user owns, and in a user namespace root's
//! files seem to be nobody's. So the command sees copies that are the user's own.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;
use tempfile::NamedTempFile;

use crate::sys::mounts;

const FOLDER: &str = "/etc/ssh";
const MOST_FILES: usize = 256;

/// For the calling thread.
pub fn adopt_included_files() -> io::Result<()> {
    let is_foreign = |file: &Path| {
        file.metadata().is_ok_and(|it| it.is_file() && ![0, geteuid().as_raw()].contains(&it.uid()))
    };
    // Where root owns it, root's files have their true owner.
    if !is_foreign(Path::new("/etc/passwd")) {
        return Ok(());
    }
    let (mut files, mut next) = (vec![Path::new(FOLDER).join("ssh_config")], 0);
    while let Some(file) = files.get(next).filter(|_| next < MOST_FILES).cloned() {
        next += 1;
        let Ok(text) = fs::read_to_string(&file) else { continue };
        files.extend(included_by(&text));
        if next > 1 && is_foreign(&file) {
            // The mount outlasts the copy's name. It has the same mode, which ssh checks too.
            let copy = NamedTempFile::new()?;
            fs::copy(&file, copy.path())?;
            mounts::overlay(copy.path(), &file)?;
        }
    }
    Ok(())
}

fn included_by(config: &str) -> Vec<PathBuf> {
    let lines = config.lines().filter_map(|line| {
        let (keyword, rest) = line.trim_start().split_once([' ', '\t', '='])?;
        keyword
            .eq_ignore_ascii_case("include")
            .then(|| shlex::split(rest.trim_start_matches([' ', '='])))
            .flatten()
    });
    let matches = |pattern: String| glob::glob(Path::new(FOLDER).join(pattern).to_str()?).ok();
    lines.flatten().filter_map(matches).flatten().flatten().collect()
}
