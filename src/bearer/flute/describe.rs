//! The documents that tell a client how to listen to a FLUTE bearer, repair and report.

use std::net::IpAddr;
use std::time::Duration;

use crate::config::{Aftercare, FluteConfig};
use crate::flute::Flavour;
use crate::gateway::bearer::Subject;
use crate::proto::flute::{Fec, Filter, Tuning};
use crate::proto::mbms::metadata::Fragment;
use crate::proto::mbms::procedures::{self, CatchUp, Procedure, Procedures, Reporting};
use crate::proto::mbms::sdp::{self, Offer};
use crate::proto::mbms::usd::{self, UserService};
use crate::proto::push::ChannelUri;
use crate::proto::push::registration::{Access, ConnectionProfile};

/// Routers carry a source-specific group only for those who name its source (RFC 4607).
pub(super) fn needs_source(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}

pub(super) fn describe(
    config: &FluteConfig,
    source: Option<IpAddr>,
    channel: &Subject<'_>,
) -> (ConnectionProfile, Vec<Fragment>) {
    let (FluteConfig { options, tmgi, aftercare, .. }, Subject { uri, title, .. }) =
        (config, channel);
    let (flavour, destination) = (options.flavour, options.destination);
    // MBMS has the plain names, and every other bearer's are marked.
    let mark = |separator| {
        if flavour == Flavour::Mbms { String::new() } else { format!("{separator}{flavour}") }
    };
    let location = |document| uri.join(format_args!("{document}{}", mark("?bearer=")));
    let offer = Offer {
        version: (channel.version)(&location("sdp")),
        title,
        source,
        destination,
        ttl: options.ttl.unwrap_or(1),
        tsi: options.tsi,
        rate: options.rate,
        fec_encoding_id: options.scheme().encoding_id(),
        redundancy: (options.scheme() != Fec::Null).then(|| options.redundancy.unwrap_or_default()),
        tmgi: *tmgi,
    };
    let service = UserService {
        id: format!("{uri}{}", mark("#")),
        name: (*title).into(),
        sdp: location("sdp"),
        procedures: aftercare.is_on().then(|| location("adpd")),
        schedule: Some(channel.schedule.into()),
        bcast: flavour == Flavour::Bcast,
    };
    let session = Tuning { destination, filter: Filter { tsi: Some(options.tsi), source } };
    let (bearer, access) = match flavour {
        Flavour::Mbms => ("MBMS", Access::Mbms { usd: location("usd") }),
        Flavour::Bcast => ("BCAST", Access::Bcast { sdp: offer.write(), channel: uri.to_string() }),
        Flavour::Plain => ("FLUTE", Access::Flute { sdp: location("sdp"), session }),
    };
    let mut fragments = vec![
        Fragment::new(location("usd"), usd::MEDIA_TYPE, service.write()),
        Fragment::new(location("sdp"), sdp::MEDIA_TYPE, offer.write()),
    ];
    fragments.extend(service.procedures.map(|location| {
        Fragment::new(location, procedures::MEDIA_TYPE, procedures(aftercare, flavour, uri).write())
    }));
    (
        ConnectionProfile { protocol: "OTA-PTM", bearer, port: Some(destination.port()), access },
        fragments,
    )
}

/// A quarter of the window goes to waiting before repair and a quarter to waiting before the
/// report, which leaves half for the repair itself.
fn procedures(aftercare: &Aftercare, flavour: Flavour, channel: &ChannelUri) -> Procedures {
    let quarter = aftercare.report_window / 4;
    // An object can be had only once its last FDT is out, a moment after its last packet.
    let settled = Duration::from_secs(quarter.as_secs().min(1));
    let procedure = |offset, server| Procedure {
        offset,
        spread: Duration::from_secs(quarter.as_secs()),
        servers: vec![server],
    };
    Procedures {
        repair: aftercare
            .repair
            .map(|_| procedure(settled, channel.join(format_args!("repair/{flavour}")))),
        reports: aftercare.reports.map(|kind| Reporting {
            procedure: procedure(Duration::ZERO, channel.join("reports")),
            kind,
            sample: 100.0,
        }),
        catch_up: Some(CatchUp {
            uri: channel.join(format_args!("missed/{flavour}")),
            interval: quarter,
        }),
    }
}
