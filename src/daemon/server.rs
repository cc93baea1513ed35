//! The control socket. Each client has a thread, so a slow one holds up nobody.

use std::fs;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

use super::Control;
use super::protocol::{LONGEST_REQUEST, Refusal, Request};

const MOST_CLIENTS: usize = 64;
/// How long a client has to send its request, and again to take the reply.
const CLIENT_TIME: Duration = Duration::from_secs(5);

/// Dropping it removes the socket, and any folders that were made for it.
pub struct Server {
    listener: Arc<UnixListener>,
    path: PathBuf,
    made_folders: Vec<PathBuf>,
}

impl Server {
    pub(super) fn start(path: &Path, control: Control) -> Result<Self> {
        let server =
            Self::bind(path).with_context(|| format!("cannot listen on {}", path.display()))?;
        let listener = server.listener.clone();
        thread::Builder::new()
            .name("knee-control".into())
            .spawn(move || accept(&listener, &control))?;
        Ok(server)
    }

    fn bind(path: &Path) -> Result<Self> {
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
        Ok(Self { listener: Arc::new(socket.into()), path: path.into(), made_folders })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        // This ends the thread that is waiting to accept.
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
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

fn accept(listener: &UnixListener, control: &Control) {
    let clients = Arc::new(());
    loop {
        let stream = match listener.accept() {
            Ok((stream, _)) => stream,
            Err(error) if error.kind() == ErrorKind::InvalidInput => return,
            // Out of descriptors, most likely. That passes as clients leave.
            Err(_) => {
                thread::sleep(Duration::from_millis(100));
                continue;
            }
        };
        if Arc::strong_count(&clients) > MOST_CLIENTS {
            reply(&stream, Err(anyhow!("the daemon already has {MOST_CLIENTS} clients")));
            continue;
        }
        let (seat, control) = (clients.clone(), control.clone());
        let serve = move || {
            reply(&stream, read_request(&stream).and_then(|request| answer(&control, request)));
            drop(seat);
        };
        if let Err(error) = thread::Builder::new().name("knee-client".into()).spawn(serve) {
            log::warn!("cannot serve a client: {error}");
        }
    }
}

fn read_request(stream: &UnixStream) -> Result<Request> {
    let mut line = Vec::new();
    BufReader::new(Timed::new(stream).take(LONGEST_REQUEST))
        .read_until(b'\n', &mut line)
        .map_err(|_| anyhow!("no whole request came within {} s", CLIENT_TIME.as_secs()))?;
    ensure!(
        (line.len() as u64) < LONGEST_REQUEST,
        "a request must be under {LONGEST_REQUEST} bytes"
    );
    serde_json::from_slice(&line)
        .context(r#"a request is one line of JSON, such as {"command":"stats"}"#)
}

fn answer(control: &Control, request: Request) -> Result<String> {
    Ok(match request {
        Request::Stats {} => serde_json::to_string(&control.stats()?)?,
    })
}

fn reply(stream: &UnixStream, answer: Result<String>) {
    let line =
        answer.or_else(|error| serde_json::to_string(&Refusal { error: format!("{error:#}") }));
    // A client that has left, or is too slow, goes without.
    let _ = Timed::new(stream).write_all((line.unwrap_or_default() + "\n").as_bytes());
}

/// A stream with one deadline for all its calls, which a trickle of bytes cannot put off.
struct Timed<'a> {
    stream: &'a UnixStream,
    deadline: Instant,
}

impl<'a> Timed<'a> {
    fn new(stream: &'a UnixStream) -> Self {
        Self { stream, deadline: Instant::now() + CLIENT_TIME }
    }

    fn time_left(&self) -> io::Result<Duration> {
        self.deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut.into())
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(Some(self.time_left()?))?;
        self.stream.read(bytes)
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(Some(self.time_left()?))?;
        // The kernel starts the timeout afresh for each buffer that a long write fills.
        self.stream.write(&bytes[..bytes.len().min(16 << 10)])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
