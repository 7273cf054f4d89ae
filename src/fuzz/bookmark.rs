//! What a receiver has noted of an unfinished file.

use std::sync::Mutex;

use super::*;
use crate::proto::flute::fdt::{EXTENSION, show_md5};
use crate::proto::flute::fec::Workbench;
use crate::proto::flute::receiver::{Bookmark, Event, Receiver, Shelf};
use crate::proto::flute::storage::Memory;

pub(super) const ALL: &[Target] = &[target!(
    bookmark,
    [
        r#"{"location":"a","md5":null,"push_id":"1","cut":{"length":399,"symbol_length":2,"encoding_id":0,
    "max_block":70,"specific_info":null},"bytes":4,"frontier":1,"blocks":[[1,[255,1]],[2,[0,2]]]}"#
    ]
)];

const LEN: usize = 399;
/// The symbols of each block.
const BLOCKS: [u16; 3] = [67, 67, 66];

struct Left(Mutex<Option<(Memory, Bookmark)>>);

impl Shelf<Memory> for Left {
    fn note(&self, _: &Memory, _: &Bookmark) {}

    fn put(&self, _: &Memory, _: Bookmark) {}

    fn take(&self, is_wanted: &dyn Fn(&Bookmark) -> bool) -> Option<(Memory, Bookmark)> {
        crate::net::lock(&self.0).take_if(|(_, bookmark)| is_wanted(bookmark))
    }
}

/// One pass of the file, after its FDT.
fn packets(content: &[u8]) -> Vec<Vec<u8>> {
    let fdt = format!(
        r#"<FDT-Instance Expires="4008990000" xmlns:x="{EXTENSION}"><File TOI="1" Content-Location="a"
        Content-Length="{LEN}" Content-MD5="{}" x:Push-ID="1" FEC-OTI-FEC-Encoding-ID="0"
        FEC-OTI-Encoding-Symbol-Length="2" FEC-OTI-Maximum-Source-Block-Length="70"/></FDT-Instance>"#,
        show_md5(fast_md5::digest(content))
    );
    let lct = |words: u8, toi: u8| [0x10, 0x10, words, 0, 0, 0, 0, 0, 0, 1, 0, toi];
    let len = (fdt.len() as u16).to_be_bytes();
    let extensions =
        [&[192, 0x10, 0, 1, 64, 4, 0, 0, 0, 0][..], &len, &[0, 0], &len, &[0, 0, 0, 1]];
    let first = [&lct(8, 0)[..], &extensions.concat(), &[0; 4], fdt.as_bytes()].concat();
    let ids = (0u16..).zip(BLOCKS).flat_map(|(sbn, len)| (0..len).map(move |esi| (sbn, esi)));
    let data = ids.zip(content.chunks(2)).map(|((sbn, esi), symbol)| {
        [&lct(3, 1)[..], &sbn.to_be_bytes(), &esi.to_be_bytes(), symbol].concat()
    });
    std::iter::once(first).chain(data).collect()
}

/// Whatever it claims of a spool that is half right, two passes bring the true file. `None` unless
/// it is taken up.
fn bookmark(input: &[u8]) -> Option<()> {
    let bookmark = serde_json::from_slice(input).ok()?;
    let content: Vec<_> = (1..=255).cycle().take(LEN).collect();
    let spool = [&content[..LEN / 2], &[0; LEN - LEN / 2]].concat();
    let mut receiver = Receiver::new(Default::default(), Memory::default);
    receiver.set_shelf(Left(Some((spool.into(), bookmark)).into()));
    let (packets, mut workbench, mut files) = (packets(&content), Workbench::default(), Vec::new());
    for packet in packets.iter().chain(&packets) {
        let (from, to) = (([192, 0, 2, 1], 1).into(), ([239, 255, 0, 1], 1).into());
        receiver.handle_datagram(now(), from, to, packet);
        while let Some(job) = receiver.poll_job() {
            receiver.handle_finished(job.run(&mut workbench));
        }
        while let Some(event) = receiver.poll_event() {
            if let Event::Received(received) = event {
                files.push(received.content.bytes().clone());
            }
        }
    }
    assert_eq!(files, [content]);
    (receiver.counts().resumed > 0).then_some(())
}
