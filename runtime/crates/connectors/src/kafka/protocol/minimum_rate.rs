//! Gives a response a deadline that grows with its size.
//!
//! A socket's timeout starts again with every byte, so a peer that trickles could hold a connection for ever. A fixed
//! deadline would instead fail every large fetch on a slow link.

use std::io::{self, Read};
use std::time::{Duration, Instant};

/// What each byte that arrives adds to the deadline. It amounts to 1,000 bytes a second.
const TIME_PER_BYTE: Duration = Duration::from_millis(1);

pub struct MinimumRate<S> {
    pub stream: S,
    timeout: Duration,
    deadline: Instant,
}

impl<S> MinimumRate<S> {
    pub fn new(stream: S, timeout: Duration) -> Self {
        Self { stream, timeout, deadline: Instant::now() + timeout }
    }

    /// Starts the wait for a response.
    pub fn restart(&mut self) {
        self.deadline = Instant::now() + self.timeout;
    }
}

impl<S: Read> Read for MinimumRate<S> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if Instant::now() > self.deadline {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let length = self.stream.read(out)?;
        self.deadline += TIME_PER_BYTE * u32::try_from(length).unwrap_or(u32::MAX);
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives this many bytes every 20 ms.
    struct Slow(usize);

    impl Read for Slow {
        fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
            std::thread::sleep(Duration::from_millis(20));
            Ok(self.0.min(out.len()))
        }
    }

    #[test]
    fn a_trickle_times_out_and_a_slow_link_does_not() {
        let read = |bytes_at_a_time, timeout| {
            MinimumRate::new(Slow(bytes_at_a_time), timeout).read_exact(&mut vec![0; 30 * bytes_at_a_time])
        };
        assert_eq!(read(1, Duration::from_millis(100)).unwrap_err().kind(), io::ErrorKind::TimedOut);
        read(10_000, Duration::from_millis(500)).unwrap();
    }
}
