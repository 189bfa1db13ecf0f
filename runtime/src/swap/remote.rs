//! Lets other threads use the engine, between its rounds.

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender};

use crate::engine::Engine;

/// A simulation has the engine at hand, and turns it while it waits.
pub trait Reach {
    fn ask<T: Send + 'static>(&self, order: impl FnOnce(&mut Engine) -> T + Send + 'static) -> Result<T>;

    fn wait(&self, signal: &Receiver<()>) -> Option<()> {
        signal.recv().ok()
    }
}

type Order = Box<dyn FnOnce(&mut Engine) + Send>;

pub struct Remote(Sender<Order>);

/// The engine's end.
pub struct Orders(Receiver<Order>);

impl Remote {
    pub fn new() -> (Self, Orders) {
        let (sender, orders) = crossbeam_channel::bounded(4);
        (Self(sender), Orders(orders))
    }
}

impl Reach for Remote {
    fn ask<T: Send + 'static>(&self, order: impl FnOnce(&mut Engine) -> T + Send + 'static) -> Result<T> {
        let (reply, answer) = crossbeam_channel::bounded(1);
        let sent = self.0.send(Box::new(move |engine| _ = reply.send(order(engine))));
        sent.ok().and_then(|()| answer.recv().ok()).context("the pipeline has stopped")
    }
}

impl Orders {
    pub fn serve(&self, engine: &mut Engine) {
        self.0.try_iter().for_each(|order| order(engine));
    }
}
