//! The baseline: a bare relay between two TUN devices, with one read and one write a packet.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use knee::internals::Tun;
use nix::poll::{PollFd, PollFlags, poll};

pub struct Relay {
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    pub fn start(devices: [Tun; 2]) -> Self {
        let is_over = Arc::new(AtomicBool::new(false));
        let flag = is_over.clone();
        Self { is_over, thread: Some(thread::spawn(move || relay(&devices, &flag))) }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

fn relay(devices: &[Tun; 2], is_over: &AtomicBool) {
    let mut buffer = vec![0; 1 << 17];
    let mut sources =
        devices.each_ref().map(|device| PollFd::new(device.as_fd(), PollFlags::POLLIN));
    while !is_over.load(Relaxed) && poll(&mut sources, 200u8).is_ok() {
        for from in (0..2).filter(|&from| sources[from].any() == Some(true)) {
            for _ in 0..64 {
                let Ok(len) = devices[from].read(&mut buffer) else { break };
                let _ = nix::unistd::write(&devices[1 - from], &buffer[..len]);
            }
        }
    }
}
