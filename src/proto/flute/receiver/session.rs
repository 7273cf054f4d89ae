//! The objects of one session: which FDT entry each belongs to, and which version of a file wins.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::budget::Charge;
use super::description::{Description, Likeness};
use super::held::HeldPacket;
use super::job::Finished;
use super::lineage::{Arrival, Continuity, Lineage, Rank};
use super::mending::ADOPTED;
use super::object::{Fate, Object};
use super::ports::Ports;
use super::{Context, Dropped, Event, Fault, Incomplete, ObjectId, Packet, SessionId};
use crate::proto::flute::fdt::FdtInstance;
use crate::proto::flute::lct::Header;
use crate::proto::flute::storage::Spool;
use crate::proto::flute::{FdtInstanceId, Toi};
use crate::proto::time::Now;

const OVERHEAD: usize = 1024;
/// How many versions of one file are compared with each other.
const MAX_VERSIONS: usize = 64;
/// Data from a new port is taken to be the same sender's once no FDT has come for this long.
const NEW_PORT_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Session<S> {
    id: SessionId,
    pub(super) objects: HashMap<Toi, Box<Object<S>>>,
    /// The TOIs of each series.
    versions: HashMap<String, Vec<Toi>>,
    pub(super) lineage: Lineage,
    ports: Ports,
    told_expired: bool,
    pub(super) touched: Instant,
    charge: Charge,
}

impl<S: Spool> Session<S> {
    pub(super) fn new(id: SessionId, now: Now, cx: &Context<S>) -> Self {
        Self {
            id,
            objects: HashMap::new(),
            versions: HashMap::new(),
            lineage: Lineage::default(),
            ports: Ports::default(),
            told_expired: false,
            touched: now.instant,
            charge: cx.state.charge(OVERHEAD),
        }
    }

    fn object_id(&self, toi: Toi) -> ObjectId {
        let session = self.id;
        ObjectId { session, toi }
    }

    /// Takes a packet of a file.
    pub(super) fn receive(&mut self, toi: Toi, packet: &Packet<'_>, now: Now, cx: &mut Context<S>) {
        let id = self.object_id(toi);
        let trusted = packet.was_held || self.ports.admits_data(packet.source_port);
        let fate = match self.objects.get_mut(&toi) {
            Some(_) if !trusted => Fate::Early,
            Some(object) if object.is_settled() && self.lineage.is_closed() && !packet.was_held => {
                Fate::Early
            }
            Some(object) => object.receive(packet, now, cx),
            None => match packet.oti() {
                None => Fate::Early,
                Some(Err(_)) => Fate::Dropped(Dropped::BadFec),
                Some(Ok(_)) => {
                    let object =
                        self.objects.entry(toi).or_insert(Box::new(Object::new(id, now, cx)));
                    object.receive(packet, now, cx)
                }
            },
        };
        match fate {
            Fate::Used if self.objects.get(&toi).is_some_and(|object| object.is_verified()) => {
                self.settle(toi, cx)
            }
            Fate::Used => {}
            Fate::Early => cx.held.hold(id, packet.origin(now), packet.datagram),
            Fate::Dropped(reason) => cx.counts.drop(reason, 1),
        }
    }

    /// Takes the FDT instance that `packet` completed.
    pub(super) fn apply(
        &mut self,
        id: FdtInstanceId,
        instance: FdtInstance,
        packet: &Packet<'_>,
        now: Now,
        cx: &mut Context<S>,
    ) {
        let stated = instance.expires.map(|expires| expires.resolve(now.wall));
        // Expires counts whole seconds, and the instance is live throughout the one it names.
        let expires =
            stated.filter(|_| !cx.config.ignore_expiry).map(|t| t + Duration::from_secs(1));
        if let Some(Ok(late)) = expires.map(|expires| now.wall.duration_since(expires)) {
            cx.counts.drop(Dropped::ExpiredFdt, 1);
            if !std::mem::replace(&mut self.told_expired, true) {
                cx.events.push_back(Event::Expired(self.id, late));
            }
            return;
        }
        self.told_expired = false;

        let known = |toi: &Toi| self.objects.get(toi)?.description.as_ref();
        let mut files = instance.files.iter();
        let contradicts =
            files.any(|(toi, file)| known(toi).is_some_and(|d| !d.file.agrees_with(file)));
        let (position, continuity) = self.lineage.place(&Arrival {
            id,
            at: now.instant,
            instance: &instance,
            expires: stated,
            source_port: packet.source_port,
            closes_session: packet.header.close_session,
            contradicts,
        });
        self.charge.set(OVERHEAD + self.lineage.weight());
        if continuity == Continuity::Restarted {
            self.ports = Ports::default();
        }
        self.ports.add(packet.source_port);

        let tois: Vec<_> = instance.files.iter().map(|(toi, _)| *toi).collect();
        for (toi, file) in instance.files {
            let rank = Rank::new(position, toi);
            let new = Description { file, rank, expires };
            let likeness = self
                .objects
                .get(&toi)
                .map(|old| old.compare(&new, continuity, packet.source_port, now));
            self.describe(toi, new, likeness.unwrap_or(Likeness::Same), now, cx);
        }
        // Only now are all ranks up to date.
        for toi in tois {
            self.weigh(toi, now, cx);
            let mut held = cx.held.take(self.object_id(toi));
            let count = held.len();
            held.retain(|held| held.origin.could_be(packet.source_port, now));
            cx.counts.drop(Dropped::Undescribed, (count - held.len()) as u64);
            self.replay(toi, held, now, cx);
            self.settle(toi, cx);
        }
    }

    fn describe(
        &mut self,
        toi: Toi,
        new: Description,
        likeness: Likeness,
        now: Now,
        cx: &mut Context<S>,
    ) {
        match (likeness, self.objects.get_mut(&toi)) {
            (Likeness::Same, _) | (_, None) => {}
            (Likeness::Suspect, Some(object)) => object.suspect(),
            (_, Some(object)) if object.is_finishing() => self.set_aside(toi),
            (Likeness::Unknown, Some(object)) => object.start_over(),
            (Likeness::Different, _) => self.abandon(toi, None, cx),
        }
        let versions = self.versions.entry(new.file.series().into()).or_default();
        if !versions.contains(&toi) {
            versions.drain(..versions.len().saturating_sub(MAX_VERSIONS - 1));
            versions.push(toi);
        }
        let id = self.object_id(toi);
        let object = self.objects.entry(toi).or_insert_with(|| Box::new(Object::new(id, now, cx)));
        object.touched = now.instant;
        object.describe(new, cx);
    }

    /// Frees a TOI for other content, while the file that it named is verified and delivered.
    fn set_aside(&mut self, toi: Toi) {
        let Some((aside, object)) =
            self.objects.remove(&toi).and_then(|o| Some((o.ticket()?.aside(), o)))
        else {
            return;
        };
        let versions =
            object.description.as_ref().and_then(|d| self.versions.get_mut(d.file.series()));
        versions
            .into_iter()
            .flatten()
            .filter(|listed| **listed == toi)
            .for_each(|listed| *listed = aside);
        self.objects.insert(aside, object);
    }

    pub(super) fn replay(
        &mut self,
        toi: Toi,
        packets: Vec<HeldPacket>,
        now: Now,
        cx: &mut Context<S>,
    ) {
        for HeldPacket { origin, datagram, .. } in &packets {
            if let Ok((header, payload)) = Header::read(datagram) {
                let (session, source_port) = (self.id, origin.port);
                let packet =
                    Packet { session, source_port, header, payload, datagram, was_held: true };
                self.receive(toi, &packet, now, cx);
            }
        }
    }

    /// Stops waiting for an FDT that might have given an unfinished file's TOI to other content.
    /// A file with a push ID is from a sender of ours, whose FDT is sure to come.
    pub(super) fn release_held(&mut self, toi: Toi, since: Instant, now: Now, cx: &mut Context<S>) {
        let description =
            self.objects.get(&toi).filter(|o| !o.is_settled()).and_then(|o| o.description.as_ref());
        if now.instant >= since + NEW_PORT_PATIENCE
            && description.is_some_and(|d| d.is_live(now) && d.file.push_id.is_none())
        {
            let held = cx.held.take(self.object_id(toi));
            held.iter().for_each(|held| self.ports.add(held.origin.port));
            self.replay(toi, held, now, cx);
        }
    }

    pub(super) fn finish_job(&mut self, finished: Finished<S>, cx: &mut Context<S>) {
        let aside = Some(finished.ticket.aside()).filter(|aside| self.objects.contains_key(aside));
        let toi = aside.unwrap_or(finished.ticket.object.toi);
        if let Some(object) = self.objects.get_mut(&toi) {
            object.finish_job(finished, cx);
            self.settle(toi, cx);
        }
    }

    /// Every version of the file that `toi` is a version of, the oldest first.
    fn versions_of(&self, toi: Toi) -> Vec<Toi> {
        let description = |toi: &Toi| self.objects.get(toi)?.description.as_ref();
        let listed = description(&toi).and_then(|d| self.versions.get(d.file.series()));
        // An adopted file has no rank among them.
        let listed = listed.filter(|_| toi.0 & ADOPTED == 0);
        let mut versions = listed.cloned().unwrap_or_default();
        if !versions.contains(&toi) {
            versions.push(toi);
        }
        versions.sort_by_key(|toi| description(toi).map(|d| d.rank));
        versions
    }

    /// Passes over a version older than one delivered, and takes up one that no longer is.
    fn weigh(&mut self, toi: Toi, now: Now, cx: &mut Context<S>) {
        let newer = self.versions_of(toi).into_iter().skip_while(|&t| t != toi).skip(1);
        let beaten = newer.filter_map(|toi| self.objects.get(&toi)).any(|newer| {
            newer.is_delivered() && newer.description.as_ref().is_some_and(|d| d.is_live(now))
        });
        match self.objects.get_mut(&toi) {
            Some(object) if beaten => object.outdate(cx),
            Some(object) if object.is_outdated() => object.start_over(),
            _ => {}
        }
    }

    /// Delivers the verified versions of a file, in order. One waits for an older version that is
    /// whole and only being checked, but not for one that lacks packets.
    pub(super) fn settle(&mut self, toi: Toi, cx: &mut Context<S>) {
        let versions = self.versions_of(toi);
        for (index, toi) in versions.iter().enumerate() {
            match self.objects.get_mut(toi) {
                Some(object) if object.is_verified() => object.deliver(cx),
                Some(object) if object.is_finishing() => return,
                _ => continue,
            }
            for older in &versions[..index] {
                self.objects.entry(*older).and_modify(|older| older.outdate(cx));
            }
        }
    }

    /// Forgets an object, and says so if it was never delivered.
    pub(super) fn abandon(&mut self, toi: Toi, cause: Option<Fault>, cx: &mut Context<S>) {
        let other = self.versions_of(toi).into_iter().find(|&other| other != toi);
        let Some(object) = self.objects.remove(&toi) else {
            return;
        };
        cx.counts.lost += object.lost_symbols();
        let incomplete = object
            .incomplete()
            .map(|file| Incomplete { fault: cause.unwrap_or(file.fault), ..file });
        cx.events.extend(incomplete.map(Event::Abandoned));
        if let Some(Description { file, .. }) = object.description
            && let Some(versions) = self.versions.get_mut(file.series())
        {
            versions.retain(|&listed| listed != toi);
            if versions.is_empty() {
                self.versions.remove(file.series());
            }
        }
        if let Some(other) = other {
            self.settle(other, cx);
        }
    }

    pub(super) fn shrink(&mut self) {
        self.objects.shrink_to_fit();
        self.versions.shrink_to_fit();
    }
}
