//! The control socket's place in the file system.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::net::Shutdown;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::stat::{Mode, fchmod};
use nix::unistd::Group;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::ControlSocket;

/// Dropping it removes the socket, and any folders that were made for it.
pub struct SocketFile {
    listener: Arc<Socket>,
    path: PathBuf,
    made_folders: Vec<PathBuf>,
}

impl SocketFile {
    pub fn bind(config: &ControlSocket) -> Result<Self> {
        let path = &config.socket;
        let file = Self::bind_private(path)
            .with_context(|| format!("cannot listen on {}", path.display()))?;
        if let Some(name) = &config.group {
            let group = Group::from_name(name)?
                .with_context(|| format!("control.group: there is no group {name:?}"))?;
            std::os::unix::fs::lchown(path, None, Some(group.gid.as_raw()))
                .and_then(|()| fs::set_permissions(path, Permissions::from_mode(0o660)))
                .with_context(|| format!("cannot give {} to the group {name:?}", path.display()))?;
        }
        Ok(file)
    }

    pub fn listener(&self) -> Arc<Socket> {
        self.listener.clone()
    }

    fn bind_private(path: &Path) -> Result<Self> {
        if check_vacant(path)? == Vacancy::Stale {
            fs::remove_file(path)?;
        }
        let is_missing = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
        let made_folders: Vec<PathBuf> =
            path.ancestors().skip(1).take_while(is_missing).map(Into::into).collect();
        made_folders.first().map_or(Ok(()), fs::create_dir_all)?;

        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        // Linux gives the file the socket's mode, so it is private from the moment it exists.
        fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
        socket.bind(&SockAddr::unix(path)?)?;
        socket.listen(128)?;
        Ok(Self { listener: Arc::new(socket), path: path.into(), made_folders })
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        // This ends the thread that is waiting to accept.
        let _ = self.listener.shutdown(Shutdown::Both);
        for folder in &self.made_folders {
            let _ = fs::remove_dir(folder);
        }
    }
}

#[derive(PartialEq, Eq)]
pub enum Vacancy {
    Free,
    /// The socket of a daemon that was killed.
    Stale,
}

/// Fails if `path` is a live socket, or any other kind of file.
pub fn check_vacant(path: &Path) -> Result<Vacancy> {
    let Ok(found) = fs::symlink_metadata(path) else {
        return Ok(Vacancy::Free);
    };
    ensure!(found.file_type().is_socket(), "{} exists and is not a socket", path.display());
    match UnixStream::connect(path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(Vacancy::Stale),
        Err(error) => {
            Err(error).with_context(|| format!("cannot tell whether {} is in use", path.display()))
        }
        Ok(_) => bail!("{} is in use: is another daemon running?", path.display()),
    }
}
