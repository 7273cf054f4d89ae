//! A centre against a controller, and a terminal against pages, on virtual time.

use std::time::Instant;

use bytes::BytesMut;
use chrono::TimeDelta;

use super::cbsp::{Cause, Frame, Kind, PeriodCoding};
use super::terminal::{Dropped, Terminal};
use super::*;
use crate::proto::mime::Headers;
use crate::proto::push::Message;
use crate::proto::text::hex;
use crate::proto::time::Time;
use crate::proto::wap::wsp;

fn cell(text: &str) -> Cell {
    text.parse().unwrap()
}

fn carrying(serial: u16, ports: Ports, body: &[u8]) -> CellMessage {
    let headers = Headers::default().with("Content-Length", &body.len().to_string());
    let push = Message { content_type: "text/plain".into(), headers, body: body.into() };
    let pages = ports.paginate(&wsp::write_unit_push(1, &push, wsp::Version::ASSUMED));
    CellMessage { id: MessageId(1001), serial: Serial(serial), dcs: Dcs::DEFAULT, pages }
}

#[test]
fn every_length_arrives_in_both_forms_with_its_pages_in_any_order() {
    let (mut random, now) = (fastrand::Rng::with_seed(1), Instant::now());
    for (ports, form) in [Ports::EveryPage, Ports::FirstPage]
        .into_iter()
        .flat_map(|ports| [(ports, Form::Gsm), (ports, Form::Umts)])
    {
        let mut terminal = Terminal::default();
        for len in 0..=ports.capacity() - 8 {
            // Zeros are what padding looks like.
            let body: Vec<_> = (0..len).map(|_| random.u8(..3)).collect();
            let mut units = carrying(len as u16, ports, &body).write(form);
            random.shuffle(&mut units);
            let heard: Vec<_> =
                units.iter().filter_map(|unit| terminal.hear(unit, now).unwrap()).collect();
            assert!(heard.len() == 1 && heard[0].push.body == body, "{ports} {form} {len}");
            assert_eq!(terminal.hear(&units[0], now).unwrap_err(), Dropped::Repeat);
        }
    }
}

#[test]
fn a_terminal_says_why_it_drops_a_page_and_forgets_after_a_day() {
    let (mut terminal, now) = (Terminal::default(), Instant::now());
    let page = carrying(1, Ports::EveryPage, b"x").write(Form::Gsm).remove(0);
    let mut hear = |at: usize, byte, now| {
        let mut page = page.clone();
        page[at] = byte;
        terminal.hear(&page, now).map(|heard| heard.is_some())
    };
    assert_eq!(hear(4, 0x0f, now), Err(Dropped::Text));
    assert_eq!(hear(5, 0x32, now), Err(Dropped::Broken));
    assert_eq!(hear(9, 0x23, now), Err(Dropped::OtherPort));
    assert_eq!(hear(14, 0x04, now), Err(Dropped::NoPush));
    assert_eq!(hear(5, 0x00, now), Ok(true));
    assert_eq!(hear(4, 0xf5, now + terminal::MEMORY / 2), Err(Dropped::Repeat));
    assert_eq!(hear(4, 0xf5, now + terminal::MEMORY), Ok(true));
}

#[test]
fn damaged_pages_and_frames_are_dropped_or_read_but_never_pile_up() {
    let (mut random, mut terminal, now) =
        (fastrand::Rng::with_seed(1), Terminal::default(), Instant::now());
    let message = carrying(1, Ports::EveryPage, &[7; 200]);
    let frame = Frame {
        counts: vec![(cell("901-70-0001-0002"), Some(1))],
        cells: vec![Cell::ALL],
        pages: message.pages.clone(),
        ..Frame::new(Kind::WRITE).answer(vec![(cell("901-70-0001"), Cause::IN_USE)])
    };
    let mut samples = [message.write(Form::Gsm), message.write(Form::Umts)].concat();
    samples.push(frame.write(PeriodCoding::Plain));
    assert_eq!(Frame::take(&mut BytesMut::from(&samples[4][..])), Ok(Some(frame)));
    for _ in 0..50_000 {
        let mut damaged = samples[random.usize(..5)].clone();
        (0..3).for_each(|_| damaged[random.usize(..40)] = random.u8(..));
        damaged.truncate(random.usize(..4 * damaged.len()));
        let _ = (terminal.hear(&damaged, now), Frame::take(&mut BytesMut::from(&damaged[..])));
    }
    assert!((200..=256).contains(&terminal.unfinished().count()));
}

#[test]
fn periods_and_keep_alives_are_coded_as_each_peer_reads_them() {
    let period = |coding| {
        hex(&Frame { period: Some(Period(30)), ..Frame::new(Kind::WRITE) }.write(coding)[5..])
    };
    assert_eq!([period(PeriodCoding::Plain), period(PeriodCoding::Split)], ["001e", "010e"]);
    let code = |seconds| {
        Frame {
            keep_alive: Some(std::time::Duration::from_secs(seconds)),
            ..Frame::new(Kind::KEEP_ALIVE)
        }
        .write(PeriodCoding::Plain)[5]
    };
    assert_eq!([1, 10, 11, 30, 31, 120].map(code), [1, 10, 11, 20, 21, 38]);
}

#[test]
fn cells_are_written_as_they_are_read_and_intersect() {
    for text in ["901-70-0017", "310-260-FFFE-002A", "001-001-0000"] {
        assert_eq!(cell(text).to_string(), text);
    }
    assert!(
        ["901-70", "901-7-0017", "901-70-17", "901-70-0017-0001-0001", "901-7000-0017"]
            .iter()
            .all(|bad| bad.parse::<Cell>().is_err())
    );
    assert_eq!(
        cell("901-70-0017").intersect(cell("901-70-0017-0001")),
        Some(cell("901-70-0017-0001"))
    );
    assert_eq!(cell("901-70-0017").intersect(cell("901-070-0017")), None);
}

struct Rig {
    board: Board,
    agenda: Agenda,
    interface: Interface,
    controller: StandIn,
    epoch: Instant,
    now: Time,
}

impl Rig {
    fn new(interface: Interface) -> Self {
        let mut board = Board::default();
        board.centres.insert("c".into(), Centre { interface, controllers: 1, trouble: None });
        let agenda = Agenda::new("c", "c", interface);
        Self {
            board,
            agenda,
            interface,
            controller: StandIn::default(),
            epoch: Instant::now(),
            now: Time::UNIX_EPOCH,
        }
    }

    /// Its key is its serial number.
    fn add(&mut self, serial: u16, adjust: impl FnOnce(&mut Broadcast)) {
        let mut broadcast = Broadcast {
            message: carrying(serial, Ports::EveryPage, b"x"),
            cells: vec![Cell::ALL],
            category: Category::Normal,
            period: Period(10),
            count: 3,
            once: false,
            centres: vec!["c".into()],
            replaces: None,
            ends: self.now + TimeDelta::hours(1),
            is_unattended: false,
            withdrawn: false,
            standings: Default::default(),
        };
        adjust(&mut broadcast);
        self.board.add(&serial.to_string(), broadcast, self.now);
        self.board.set_awaited(&serial.to_string(), true);
    }

    /// What is asked in so many seconds, each request with the second at which it is.
    fn run_with(
        &mut self,
        seconds: i64,
        mut answer: impl FnMut(&Frame, Frame) -> Option<Frame>,
    ) -> Vec<String> {
        let (end, mut asked) = (self.now + TimeDelta::seconds(seconds), Vec::new());
        loop {
            match self.agenda.next(&mut self.board, self.now) {
                Step::Wait(until) if until > end => break,
                Step::Wait(until) => self.now = until,
                Step::Ask(key, request) => {
                    let what = match (request.kind, request.old_serial) {
                        (Kind::WRITE, None) => format!("write {key} x{}", request.count.unwrap()),
                        (Kind::WRITE, Some(old)) => format!("replace {} by {key}", old.0),
                        (Kind::KILL, _) => format!("kill {key}"),
                        _ => format!("query {key}"),
                    };
                    asked.push(format!("{}: {what}", self.now.timestamp()));
                    let usual = self
                        .controller
                        .handle(
                            &request,
                            self.epoch + (self.now - Time::UNIX_EPOCH).to_std().unwrap(),
                        )
                        .0
                        .unwrap();
                    assert!(usual.answers(&request));
                    match answer(&request, usual) {
                        Some(answer) => {
                            self.agenda.answered(&mut self.board, &key, &request, &answer, self.now)
                        }
                        None => return asked,
                    }
                }
            }
        }
        self.now = end;
        asked
    }

    fn run(&mut self, seconds: i64) -> Vec<String> {
        self.run_with(seconds, |_, usual| Some(usual))
    }

    fn reconnect(&mut self) {
        self.agenda = Agenda::new("c", "c", self.interface);
    }

    fn phase(&self, key: &str) -> Phase {
        self.board.get(key).unwrap().standings["c"].phase
    }

    fn sweep(&mut self, key: &str) -> usize {
        self.board.set_awaited(key, false);
        self.board.sweep(self.now).len()
    }
}

#[test]
fn a_broadcast_is_written_and_asked_about_until_it_is_over() {
    let mut rig = Rig::new(Interface::Cbsp);
    rig.add(1, |_| {});
    assert_eq!(rig.run(40), ["0: write 1 x3", "18: query 1", "37: query 1"]);
    assert_eq!(
        (rig.board.get("1").unwrap().standings["c"].cells[0].broadcasts, rig.sweep("1")),
        (Some(3), 0)
    );
    assert_eq!((rig.run(999), rig.sweep("1")), (vec!["56: query 1".into()], 1));
}

#[test]
fn urgent_ones_go_first_and_none_outlasts_its_end() {
    let mut rig = Rig::new(Interface::Cbsp);
    rig.agenda.queries = false;
    rig.add(1, |broadcast| broadcast.ends = Time::UNIX_EPOCH + TimeDelta::seconds(20));
    rig.add(2, |broadcast| broadcast.category = Category::High);
    assert_eq!(rig.run(999), ["0: write 2 x3", "0: write 1 x2", "20: kill 1", "58: kill 2"]);
}

#[test]
fn a_restart_that_lost_it_has_the_rest_sent_again() {
    let mut rig = Rig::new(Interface::Cbsp);
    rig.add(1, |_| {});
    rig.run(25);
    let restart = StandIn::greeting();
    for harmless in [
        Frame { lost: Some(false), ..restart.clone() },
        Frame { emergency: Some(true), ..restart.clone() },
    ] {
        rig.agenda.indicated(&mut rig.board, &harmless, rig.now);
        assert_eq!(rig.run(0), [""; 0]);
    }
    rig.controller = StandIn::default();
    rig.agenda.indicated(&mut rig.board, &restart, rig.now);
    assert_eq!(rig.run(0), ["25: write 1 x2"]);
}

#[test]
fn a_serial_in_use_is_an_acceptance_only_after_a_write_of_ours() {
    let mut rig = Rig::new(Interface::Cbsp);
    rig.add(1, |_| {});
    rig.run_with(0, |_, _| None);
    assert!(rig.board.get("1").unwrap().may_have_aired() && rig.phase("1") == Phase::Offered);
    rig.reconnect();
    assert_eq!((rig.run(0).len(), rig.phase("1")), (1, Phase::Repeating));
    rig.add(1, |_| {});
    assert_eq!((rig.run(0).len(), rig.phase("1")), (1, Phase::Deferred));
}

#[test]
fn a_oneshot_is_never_written_twice() {
    let mut rig = Rig::new(Interface::Cbsp);
    rig.add(1, |broadcast| broadcast.once = true);
    rig.run_with(0, |_, _| None);
    rig.reconnect();
    assert_eq!((rig.run(9).len(), rig.phase("1")), (0, Phase::Refused));
}

#[test]
fn a_full_controller_is_tried_again_and_a_refusing_one_is_not() {
    let mut rig = Rig::new(Interface::Cbsp);
    rig.add(1, |_| {});
    let refuse = |cause| move |request: &Frame, _| Some(request.answer(vec![(Cell::ALL, cause)]));
    assert_eq!(
        rig.run_with(5, refuse(Cause::NO_CAPACITY)),
        ["0: write 1 x3", "1: write 1 x3", "3: write 1 x3"]
    );
    assert!(!rig.board.is_refused(rig.board.get("1").unwrap()));
    assert_eq!(rig.run_with(999, refuse(Cause::BAD_VALUE)), ["7: write 1 x3"]);
    assert!(rig.board.is_refused(rig.board.get("1").unwrap()));
}

#[test]
fn a_replacement_takes_one_request_unless_it_needs_more_room_or_the_old_is_gone() {
    let mut rig = Rig::new(Interface::Cbsp);
    rig.add(1, |_| {});
    rig.run(0);
    rig.add(2, |broadcast| broadcast.replaces = Some("1".into()));
    assert_eq!(rig.run(0), ["0: replace 1 by 2"]);
    rig.add(3, |broadcast| {
        (broadcast.replaces, broadcast.message) =
            (Some("2".into()), carrying(3, Ports::EveryPage, &[0; 99]))
    });
    assert_eq!(rig.run(0), ["0: kill 2", "0: write 3 x3"]);
    rig.controller = StandIn::default();
    rig.add(4, |broadcast| broadcast.replaces = Some("3".into()));
    assert_eq!(rig.run(0), ["0: replace 3 by 4", "0: kill 3", "0: write 4 x3"]);
}

#[test]
fn what_is_withdrawn_while_the_link_is_down_is_killed_once_it_is_up() {
    let mut rig = Rig::new(Interface::Cbsp);
    rig.add(1, |_| {});
    rig.run(5);
    assert!(rig.board.withdraw("1", rig.now) && rig.sweep("1") == 0);
    rig.reconnect();
    assert_eq!((rig.run(999), rig.sweep("1")), (vec!["5: kill 1".into()], 1));
}

#[test]
fn osmo_cbc_gets_one_at_a_time_and_what_it_may_have_is_deleted_first() {
    let mut rig = Rig::new(Interface::Ecbe);
    rig.add(1, |_| {});
    rig.add(2, |_| {});
    rig.run_with(0, |_, _| None);
    assert_eq!(rig.run(9), ["0: kill 1", "0: write 1 x3"]);
    rig.reconnect();
    assert_eq!(rig.run(999), ["58: kill 1", "58: write 2 x3", "116: kill 2"]);
}

#[test]
fn content_that_looks_like_the_header_of_its_page_is_kept() {
    let body = [&[b'x'; 69][..], b"\x06\x05\x04\x0b\x84\x23\xf0", b"tail"].concat();
    let mut terminal = Terminal::default();
    let units = carrying(1, Ports::FirstPage, &body).write(Form::Gsm);
    assert_eq!(
        units
            .iter()
            .find_map(|unit| terminal.hear(unit, Instant::now()).unwrap())
            .unwrap()
            .push
            .body,
        body
    );
}

#[test]
fn an_error_that_names_no_message_answers_no_write() {
    let write = Frame { id: Some(MessageId(1)), ..Frame::new(Kind::WRITE) };
    assert!(
        !Frame::new(Kind::ERROR).answers(&write)
            && Frame { id: write.id, ..Frame::new(Kind::ERROR) }.answers(&write)
    );
}

#[test]
fn what_waits_for_room_is_tried_before_a_newcomer() {
    let mut rig = Rig::new(Interface::Cbsp);
    rig.add(1, |broadcast| broadcast.category = Category::High);
    rig.run_with(20, |request, _| Some(request.answer(vec![(Cell::ALL, Cause::NO_CAPACITY)])));
    rig.add(2, |_| {});
    assert_eq!(rig.run(0), ["20: write 1 x3", "20: write 2 x3"]);
}

#[test]
fn a_cell_that_was_full_gets_its_repeats_after_the_others_have_had_theirs() {
    let (mut rig, free, full) =
        (Rig::new(Interface::Cbsp), cell("901-70-0001-0001"), cell("901-70-0001-0002"));
    rig.agenda.queries = false;
    rig.add(1, |_| {});
    rig.run_with(59, |request, usual| match request.kind {
        Kind::WRITE if request.cells == [full] => {
            Some(request.answer(vec![(full, Cause::NO_CAPACITY)]))
        }
        Kind::WRITE => {
            Some(Frame { cells: vec![free], ..request.answer(vec![(full, Cause::NO_CAPACITY)]) })
        }
        _ => Some(usual),
    });
    assert_eq!((rig.phase("1"), rig.sweep("1")), (Phase::Deferred, 0));
    let asked = rig.run_with(999, |request, _| {
        assert!(request.kind == Kind::KILL || request.cells == [full]);
        Some(request.answer(Vec::new()))
    });
    assert_eq!((asked, rig.sweep("1")), (vec!["88: write 1 x3".into(), "146: kill 1".into()], 1));
}
