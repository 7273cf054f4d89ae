//! Session initiation: when a terminal is sent a SIR, what that names, and how it goes.

use std::net::SocketAddr;
use std::time::Duration;

use chrono::{TimeDelta, Utc};

use super::directory::Key;
use super::errand::Errand;
use super::hub::Carriers;
use crate::config::Carrier;
use crate::proto::pap::Method;
use crate::proto::push::sia::Sir;

/// How long a terminal has to heed a SIR before the next, or before SMS carries the push itself.
pub(super) const SIR_PATIENCE: Duration = Duration::from_secs(30);
/// The same, for a push that can do without a session and a terminal that has the SIR by UDP.
const BRIEF_PATIENCE: Duration = Duration::from_secs(3);
pub(super) const MAX_SIRS: u32 = 3;

impl Errand<'_> {
    /// How long SMS stands back, so that the terminal can heed a SIR for a bearer that comes before it.
    pub(super) fn sms_delay(&self, carriers: &Carriers) -> Duration {
        if self.terminal.number.is_none() || self.sir(carriers).is_none() {
            return Duration::ZERO;
        }
        let first = self.bearer.order(self.parcel.push, &self.terminal, carriers).first().copied();
        if !self.is_for_member() && self.method.needs_confirmation() {
            SIR_PATIENCE
        } else if first != Some(Carrier::Sms) && self.takes_datagrams(carriers) {
            BRIEF_PATIENCE
        } else {
            Duration::ZERO
        }
    }

    fn takes_datagrams(&self, carriers: &Carriers) -> bool {
        carriers.wsp.as_ref().zip(self.terminal.ip).is_some_and(|(wsp, ip)| wsp.reaches(ip))
    }

    /// What would have the terminal open a session that the push can use (Push OTA 2.3 §9).
    pub(super) fn sir(&self, carriers: &Carriers) -> Option<Sir> {
        let order = self.bearer.order(self.parcel.push, &self.terminal, carriers);
        let waits_for_sms = !self.method.needs_confirmation()
            && !self.is_for_member()
            && order.contains(&Carrier::Sms)
            && !self.takes_datagrams(carriers);
        if self.method == Method::OneShot || waits_for_sms || self.parcel.push.service.is_relayed()
        {
            return None;
        }
        let has_v4 = || carriers.wsp.as_ref().is_none_or(|wsp| wsp.contact(true).is_some());
        let is_v4 = self.terminal.ip.map_or_else(has_v4, |ip| ip.is_ipv4());
        let wsp = carriers.wsp.iter().filter(|_| order.contains(&Carrier::Wsp));
        let wsp: Vec<_> = wsp.filter_map(|wsp| wsp.contact(is_v4)).collect();
        // A terminal takes OTA-HTTP if it is offered. By the other family it would come from another
        // address, if it can come at all, so that is a last resort for one that has a name to prove.
        let has_name = self.terminal.keys.iter().any(|key| !matches!(key, Key::Address(_)));
        let suits = |contact: &SocketAddr| {
            self.terminal.ip.is_none() || contact.is_ipv4() == is_v4 || (has_name && wsp.is_empty())
        };
        let http = carriers.http.iter().filter(|_| order.contains(&Carrier::OtaHttp));
        let sir = Sir {
            http: http.map(|http| http.contact()).filter(suits).collect(),
            wsp,
            sip: carriers
                .sip
                .iter()
                .filter(|_| order.contains(&Carrier::Sip))
                .map(|sip| sip.config().identity(self.terminal.user.as_ref()).to_string())
                .collect(),
        };
        (sir != Sir::default()).then_some(sir)
    }

    /// Whether it has gone out.
    pub(super) async fn summon(&self, carriers: &Carriers, sir: &Sir) -> bool {
        // A terminal that has left a push by SIP unanswered would do the same with this.
        let was_silent = matches!(self.trail().offered, Some((Carrier::Sip, _)));
        if let Some(sip) = carriers.sip.as_ref().filter(|_| !was_silent)
            && sip.send_sir(self, sir).await
        {
            return true;
        }
        if let Some((wsp, ip)) = carriers.wsp.as_ref().zip(self.terminal.ip)
            && wsp.send_sir(ip, sir).await
        {
            return true;
        }
        let Some(number) = &self.terminal.number else { return false };
        match carriers
            .centre(number, self.parcel.push.service.smsc.as_deref())
            .filter(|centre| centre.is_up())
        {
            Some(centre) => {
                centre
                    .send_sir(number, sir, self.valid_until.min(Utc::now() + TimeDelta::days(1)))
                    .await
            }
            None => false,
        }
    }
}
