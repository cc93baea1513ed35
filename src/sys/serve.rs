//! Serving a socket's clients, with caps on their number and their time.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use socket2::Socket;

pub const MOST_CLIENTS: usize = 64;
/// How long a client has to send its request, and again to take the reply.
pub const CLIENT_TIME: Duration = Duration::from_secs(5);

/// Gives each client a thread, so that a slow one holds up nobody, until `listener` is shut down.
/// A client beyond [`MOST_CLIENTS`] gets `busy` and no thread.
pub fn accept_all(listener: &Socket, busy: &str, serve: impl Fn(&Socket) + Send + Sync + 'static) {
    let serve = Arc::new(serve);
    loop {
        match listener.accept() {
            Ok((client, _)) if Arc::strong_count(&serve) > MOST_CLIENTS => {
                drop(Timed::new(&client).write_all(busy.as_bytes()))
            }
            Ok((client, _)) => {
                let serve = serve.clone();
                if let Err(error) =
                    thread::Builder::new().name("knee-client".into()).spawn(move || serve(&client))
                {
                    log::warn!("cannot serve a client: {error}");
                }
            }
            Err(error) if error.kind() == ErrorKind::InvalidInput => return,
            // Out of descriptors, most likely. That passes as clients leave.
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    }
}

/// A stream with one deadline for all its calls, which a trickle of bytes cannot put off.
pub struct Timed<'a> {
    stream: &'a Socket,
    deadline: Instant,
}

impl<'a> Timed<'a> {
    pub fn new(stream: &'a Socket) -> Self {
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
