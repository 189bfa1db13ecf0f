//! Receives from a channel with a timeout that may be zero.

use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError};
use streamhost_data::time::Duration;

/// Like [`Receiver::recv_timeout`], but a timeout of zero keeps the core. `recv_timeout` yields to other threads before
/// it looks at the time, and on a busy machine that stalls the caller for many milliseconds.
pub fn receive_within<T>(receiver: &Receiver<T>, timeout: Duration) -> Result<T, RecvTimeoutError> {
    if timeout > Duration::ZERO {
        return receiver.recv_timeout(timeout.to_std());
    }
    receiver.try_recv().map_err(|error| match error {
        TryRecvError::Empty => RecvTimeoutError::Timeout,
        TryRecvError::Disconnected => RecvTimeoutError::Disconnected,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_of_zero_tells_an_empty_channel_from_a_closed_one() {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        assert_eq!(receive_within(&receiver, Duration::ZERO), Err(RecvTimeoutError::Timeout));
        sender.send(7).unwrap();
        drop(sender);
        assert_eq!(receive_within(&receiver, Duration::ZERO), Ok(7));
        assert_eq!(receive_within(&receiver, Duration::ZERO), Err(RecvTimeoutError::Disconnected));
    }
}
