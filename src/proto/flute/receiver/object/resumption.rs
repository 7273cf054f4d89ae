//! An object across a restart of the receiver.

use std::io;

use super::{Object, Stage};
use crate::proto::flute::receiver::Context;
use crate::proto::flute::receiver::attempt::Attempt;
use crate::proto::flute::receiver::bookmark::{self, Bookmark, MIN_BYTES};
use crate::proto::flute::storage::Spool;

impl<S: Spool> Object<S> {
    /// Carries on from what an earlier run left of this content, if that is more than there is.
    pub(super) fn resume(&mut self, cx: &mut Context<S>) -> Option<()> {
        let file = &self.description.as_ref().filter(|_| !self.is_settled())?.file;
        let (layout, received) = match self.attempt() {
            Some(attempt) => (*attempt.assembly.layout(), attempt.assembly.received()),
            None => (self.admit(file.layout().ok()?, cx).ok()?, 0),
        };
        let shelf = cx.shelf.as_ref().filter(|_| bookmark::is_verifiable(file))?;
        let (spool, bookmark) = shelf.take(&|bookmark| bookmark.is_of(file, &layout))?;
        let mut attempt = Attempt::with_spool(self.id, layout, spool, cx);
        attempt.assembly.restore(bookmark.frontier, &bookmark.blocks)?;
        if attempt.assembly.received() > received {
            attempt.noted = attempt.assembly.received();
            cx.counts.resumed += attempt.noted;
            self.stage = Stage::Arriving(Box::new(attempt));
        }
        Some(())
    }

    /// If it is worth one. Whatever a bookmark names is in the spool by then.
    fn bookmark(&mut self) -> Option<io::Result<(&S, Bookmark)>> {
        let (Stage::Arriving(attempt), Some(description)) = (&mut self.stage, &self.description)
        else {
            return None;
        };
        let (assembly, file) = (&mut attempt.assembly, &description.file);
        (assembly.received() >= MIN_BYTES && bookmark::is_verifiable(file)).then(|| {
            assembly.flush()?;
            attempt.noted = assembly.received();
            Ok((&**assembly.spool(), Bookmark::new(file, assembly)))
        })
    }

    pub(in super::super) fn note_progress(&mut self, cx: &mut Context<S>) {
        let (Stage::Arriving(attempt), Some(shelf)) = (&mut self.stage, &cx.shelf) else {
            return;
        };
        match attempt.is_worth_noting().then(|| self.bookmark()).flatten() {
            Some(Ok((spool, bookmark))) => shelf.note(spool, &bookmark),
            Some(Err(error)) => self.fail(error.into(), cx),
            None => {}
        }
    }

    pub(in super::super) fn shelve(&mut self, cx: &Context<S>) {
        if let Some(shelf) = &cx.shelf
            && let Some(Ok((spool, bookmark))) = self.bookmark()
        {
            shelf.put(spool, bookmark);
        }
    }
}
