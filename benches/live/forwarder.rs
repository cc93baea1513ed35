//! The baselines: bare forwarders between two TUN devices, with one read and one write a packet.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use knee::internals::PacketIo;
use nix::poll::{PollFd, PollFlags, poll, ppoll};

const QUEUE_LIMIT: u32 = 100;

pub struct Forwarder {
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Forwarder {
    pub fn start(devices: [PacketIo; 2]) -> Self {
        Self::spawn(move |is_over| forwarder(&devices, is_over))
    }

    /// With a rate, a FIFO and a delay in each direction.
    pub fn start_timed(devices: [PacketIo; 2], mbit: u32, delay: Duration) -> Self {
        Self::spawn(move |is_over| forwarder_on_time(&devices, mbit, delay, is_over))
    }

    fn spawn(work: impl FnOnce(&AtomicBool) + Send + 'static) -> Self {
        let is_over = Arc::new(AtomicBool::new(false));
        let flag = is_over.clone();
        Self { is_over, thread: Some(thread::spawn(move || work(&flag))) }
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

fn forwarder(devices: &[PacketIo; 2], is_over: &AtomicBool) {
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

fn forwarder_on_time(devices: &[PacketIo; 2], mbit: u32, delay: Duration, is_over: &AtomicBool) {
    let time_for = |len: usize| Duration::from_nanos(len as u64 * 8000 / u64::from(mbit));
    let (mut buffer, mut free_at) = ([0; 2048], [Instant::now(); 2]);
    let mut lines = [(); 2].map(|()| VecDeque::<(Instant, Vec<u8>)>::new());
    let mut sources =
        devices.each_ref().map(|device| PollFd::new(device.as_fd(), PollFlags::POLLIN));
    while !is_over.load(Relaxed) {
        let next = lines.iter().filter_map(|line| Some(line.front()?.0)).min();
        let wait = next.map_or(Duration::from_millis(200), |due| {
            due.saturating_duration_since(Instant::now())
        });
        let _ = ppoll(&mut sources, Some(wait.into()), None);
        let now = Instant::now();
        for (from, line) in lines.iter_mut().enumerate() {
            while sources[from].any() == Some(true)
                && let Ok(len) = devices[from].read(&mut buffer)
            {
                if free_at[from] < now + time_for(1500) * QUEUE_LIMIT {
                    free_at[from] = free_at[from].max(now) + time_for(len);
                    line.push_back((free_at[from] + delay, buffer[..len].into()));
                }
            }
            while let Some((_, packet)) = line.pop_front_if(|(due, _)| *due <= now) {
                let _ = nix::unistd::write(&devices[1 - from], &packet);
            }
        }
    }
}
