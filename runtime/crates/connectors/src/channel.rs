//! Receives from a channel without yielding the core.
//!
//! [`Receiver::recv`] and [`Receiver::recv_timeout`] yield to other threads before they sleep. A thread that has yielded
//! is not woken by a message: it waits for its next turn, which on a busy machine takes milliseconds. A [`Select`] sleeps
//! at once.

use crossbeam_channel::{Receiver, RecvError, RecvTimeoutError, Select, TryRecvError};
use streamhost_data::time::Duration;

/// Like [`Receiver::recv`].
pub fn receive<T>(receiver: &Receiver<T>) -> Result<T, RecvError> {
    let mut select = Select::new();
    select.recv(receiver);
    select.select().recv(receiver)
}

/// Like [`Receiver::recv_timeout`].
pub fn receive_within<T>(receiver: &Receiver<T>, timeout: Duration) -> Result<T, RecvTimeoutError> {
    match receiver.try_recv() {
        Ok(message) => return Ok(message),
        Err(TryRecvError::Disconnected) => return Err(RecvTimeoutError::Disconnected),
        Err(TryRecvError::Empty) if timeout <= Duration::ZERO => return Err(RecvTimeoutError::Timeout),
        Err(TryRecvError::Empty) => {}
    }
    let mut select = Select::new();
    select.recv(receiver);
    let ready = select.select_timeout(timeout.to_std()).map_err(|_| RecvTimeoutError::Timeout)?;
    ready.recv(receiver).map_err(|_| RecvTimeoutError::Disconnected)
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

    #[test]
    fn a_wait_ends_with_a_message_a_timeout_or_the_channel_closing() {
        let (sender, receiver) = crossbeam_channel::bounded(0);
        assert_eq!(receive_within(&receiver, Duration::from_millis(1)), Err(RecvTimeoutError::Timeout));
        std::thread::spawn(move || [7, 8].map(|number| sender.send(number)));
        assert_eq!(receive_within(&receiver, Duration::from_mins(1)), Ok(7));
        assert_eq!(receive(&receiver), Ok(8));
        assert_eq!(receive_within(&receiver, Duration::from_mins(1)), Err(RecvTimeoutError::Disconnected));
        assert_eq!(receive(&receiver), Err(RecvError));
    }
}
