//! The repair server's side of an object: the bytes that were sent, cut as a request asks.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use crate::flute::disk::DiskFile;
use crate::flute::prepare::Joined;
use crate::proto::flute::fdt::File;
use crate::proto::flute::fec::{Layout, Workbench};
use crate::proto::flute::storage::ReadAt;
use crate::proto::limits;
use crate::proto::mbms::repair::{self, Run};
use crate::store::{PushId, SentObject, Store, StoreError};

const CHUNK: usize = 256 << 10;

/// One for all requests, which bounds the CPU and the memory that strangers can have spent on it.
static WORKBENCH: LazyLock<Mutex<Workbench>> = LazyLock::new(Mutex::default);

pub(crate) struct Repairable {
    pub(crate) file: File,
    pub(crate) layout: Layout,
    push: PushId,
    source: Joined,
}

impl Repairable {
    pub(crate) async fn open(
        SentObject { push, bearer, file, head, .. }: SentObject,
        store: &Store,
    ) -> Result<Arc<Self>, StoreError> {
        let (head, path) = match file.content_encoding {
            Some(_) => (Vec::new(), store.content_as_sent(&push, Some(&bearer)).await?),
            None => (head, store.content_as_sent(&push, None).await?),
        };
        let source = Joined { head, body: DiskFile::existing(path) };
        source.body.with(|_| Ok(()))?;
        Ok(Arc::new(Self { layout: file.layout().map_err(io::Error::other)?, file, push, source }))
    }
}

enum Piece {
    Text(Vec<u8>),
    Bytes(Arc<Repairable>, Range<u64>),
    Symbols(Arc<Repairable>, Run),
}

/// The body of an answer, which is read from disk a chunk at a time.
#[derive(Default)]
pub(crate) struct Answer {
    pieces: VecDeque<Piece>,
    encodings: usize,
    /// The bytes of each push that have been read.
    pub(crate) counts: HashMap<PushId, u64>,
}

impl Answer {
    pub(crate) fn add_text(&mut self, text: impl Into<Vec<u8>>) {
        self.pieces.push_back(Piece::Text(text.into()));
    }

    pub(crate) fn add_bytes(&mut self, object: &Arc<Repairable>, bytes: Range<u64>) {
        self.pieces.push_back(Piece::Bytes(Arc::clone(object), bytes));
    }

    pub(crate) fn add_symbols(&mut self, object: &Arc<Repairable>, run: Run) {
        self.pieces.push_back(Piece::Symbols(Arc::clone(object), run));
    }

    /// Empty at the end. This blocks.
    pub(crate) fn next_chunk(&mut self) -> io::Result<Vec<u8>> {
        let mut chunk = Vec::new();
        while chunk.len() < CHUNK
            && let Some(piece) = self.pieces.pop_front()
        {
            let start = chunk.len();
            let (object, rest) = match piece {
                Piece::Text(text) => {
                    chunk.extend(text);
                    continue;
                }
                Piece::Bytes(object, Range { start: from, end }) => {
                    let to = end.min(from + CHUNK as u64);
                    chunk.resize(start + (to - from) as usize, 0);
                    object.source.read_at(from, &mut chunk[start..])?;
                    (Arc::clone(&object), (to < end).then_some(Piece::Bytes(object, to..end)))
                }
                Piece::Symbols(object, run) => {
                    let rest = self.write_group(&object, run, &mut chunk)?;
                    (Arc::clone(&object), rest.map(|rest| Piece::Symbols(object, rest)))
                }
            };
            *self.counts.entry(object.push.clone()).or_default() += (chunk.len() - start) as u64;
            rest.into_iter().for_each(|rest| self.pieces.push_front(rest));
        }
        Ok(chunk)
    }

    /// Writes the start of a run, all source symbols or all repair symbols, and returns the rest.
    fn write_group(
        &mut self,
        object: &Repairable,
        Run { sbn, esis }: Run,
        chunk: &mut Vec<u8>,
    ) -> io::Result<Option<Run>> {
        let (Repairable { layout, source, .. }, mut symbols) = (object, Vec::new());
        let most = (CHUNK / layout.symbol_len()).min(u16::MAX.into()) as u32;
        let mut group = esis.start..esis.end.min(esis.start + most);
        if group.start < layout.block_len(sbn) {
            group.end = group.end.min(layout.block_len(sbn));
            layout.read_symbols(
                source,
                sbn,
                group.clone(),
                0..layout.symbol_len(),
                &mut symbols,
            )?;
        } else if limits::REPAIR_ENCODINGS.has_room(self.encodings) {
            self.encodings += 1;
            let mut workbench = WORKBENCH.lock().unwrap_or_else(PoisonError::into_inner);
            workbench.encode(
                layout,
                source,
                sbn,
                &group.clone().collect::<Vec<_>>(),
                &mut symbols,
            )?;
        } else {
            return Ok(None);
        }
        repair::write_group(layout, &Run { sbn, esis: group.clone() }, &symbols, chunk);
        Ok((group.end < esis.end).then_some(Run { sbn, esis: group.end..esis.end }))
    }
}
