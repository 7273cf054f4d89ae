//! Worker threads, shared by every session of the process, for the jobs of the state machines.

use std::sync::{Arc, LazyLock, Mutex, PoisonError, mpsc};
use std::thread;

use crate::proto::flute::fec::Workbench;

type Task = Box<dyn FnOnce(&mut Workbench) + Send>;

/// Encoding and decoding. Each thread keeps a workbench, and two outrun the rest of the path.
pub(super) static CODING: LazyLock<Pool> = LazyLock::new(|| Pool::new("flute-code", 2));

/// Checksums and unpacking. More threads than cores, so that a long job does not hold up a short one.
pub(super) static CHECKS: LazyLock<Pool> = LazyLock::new(|| Pool::new("flute-check", 4));

/// The queue needs no bound of its own: a sender has one job out for each object on the air,
/// and a receiver counts its jobs against its memory and cancels them with their objects.
pub(super) struct Pool(mpsc::Sender<Task>);

impl Pool {
    fn new(name: &str, threads: usize) -> Self {
        let (sender, receiver) = mpsc::channel::<Task>();
        let receiver = Arc::new(Mutex::new(receiver));
        for _ in 0..threads {
            let receiver = Arc::clone(&receiver);
            let next = move || receiver.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
            let work = move || {
                let mut workbench = Workbench::default();
                std::iter::from_fn(next).for_each(|task| task(&mut workbench));
            };
            if let Err(error) = thread::Builder::new().name(name.into()).spawn(work) {
                tracing::warn!("cannot start a worker thread: {error}");
            }
        }
        Self(sender)
    }

    /// Runs `task` on a worker, or here if none could be started.
    pub(super) fn run(&self, task: impl FnOnce(&mut Workbench) + Send + 'static) {
        if let Err(mpsc::SendError(task)) = self.0.send(Box::new(task)) {
            task(&mut Workbench::default());
        }
    }
}
