//! Where commands write: standard output, standard error and files.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::results::page::Page;
use crate::results::recording::create;

const INDEX: &str = "index.html";

/// A file, or standard output for none or `-`, with its name for errors.
pub fn open_output(path: Option<&Path>) -> Result<(Box<dyn Write + Send>, String)> {
    let Some(path) = path.filter(|path| *path != Path::new("-")) else {
        return Ok((Box::new(io::stdout()), "the output".into()));
    };
    Ok((Box::new(create(path)?), path.display().to_string()))
}

/// Finds out before a long run, rather than after it, without touching what is there.
pub fn check_writable(path: &Path, inputs: &[PathBuf]) -> Result<()> {
    if is_folder(path) {
        return make_folder(path).and_then(|()| check_writable(&path.join(INDEX), inputs));
    }
    // Opening a pipe would wait for its reader, and closing it would send that away.
    if path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()) {
        return Ok(());
    }
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let is_input =
        identity(path).is_some_and(|it| inputs.iter().any(|input| identity(input) == Some(it)));
    ensure!(!is_input, "the page would replace {}, which it is made from", path.display());
    let existed = path.symlink_metadata().is_ok();
    let opened = File::options().append(true).create(true).open(path);
    opened.with_context(|| format!("cannot write {}", path.display()))?;
    Ok((!existed).then(|| std::fs::remove_file(path)).transpose().map(drop)?)
}

/// A folder gets each of the page's plots too.
pub fn write_page(path: &Path, page: &Page) -> Result<()> {
    if !is_folder(path) {
        return write_file(path, &page.to_string());
    }
    make_folder(path)?;
    for (name, contents) in page.plot_files()? {
        write_file(&path.join(name), &contents)?;
    }
    write_file(&path.join(INDEX), &page.to_string())
}

fn is_folder(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().ends_with(b"/")
}

fn make_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot write {}", path.display()))
}

/// If it fails, as on a full disk, what was there before stays.
pub fn write_file(path: &Path, text: &str) -> Result<()> {
    replace(path, text).with_context(|| format!("cannot write {}", path.display()))
}

fn replace(path: &Path, text: &str) -> io::Result<()> {
    // A pipe, a device or a name for an open descriptor is meant to be written through.
    let is_descriptor = path.starts_with("/dev") || path.starts_with("/proc");
    let Some(old) = path.metadata().ok().filter(|old| old.is_file() && !is_descriptor) else {
        return fs::write(path, text);
    };
    let target = path.canonicalize()?;
    let mut new =
        match tempfile::Builder::new().prefix(".knee-").tempfile_in(target.with_file_name("")) {
            // The file may be the user's, though its folder is not.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
                ) =>
            {
                return fs::write(path, text);
            }
            new => new?,
        };
    new.as_file_mut().write_all(text.as_bytes())?;
    new.as_file().set_permissions(Permissions::from_mode(old.mode()))?;
    // Only root may give a file away.
    let _ = fchown(new.as_file(), Some(old.uid()), Some(old.gid()));
    // Nothing can take the place of a file that is a mount of its own, as in a container.
    new.persist(&target).map(drop).or_else(|_| fs::write(path, text))
}

/// Writes a line to standard output. Unlike `println!`, it does not panic if that is closed.
pub fn print(line: impl std::fmt::Display) -> Result<()> {
    Ok(writeln!(io::stdout().lock(), "{line}")?)
}

/// Writes to standard error, if anyone is there to read it.
pub fn note(text: impl std::fmt::Display) {
    let _ = write!(io::stderr().lock(), "{text}");
}
