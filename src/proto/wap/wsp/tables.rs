//! WSP's assigned numbers, from WAP-230 Appendix A and the OMNA registries.

use super::Version;
use crate::proto::wap::{CHARSETS, code_of, name_of};
use Kind::{
    Application, Caching, Date, Digest, Disposition, Integer, Media, Other, Quoted, Text, Word,
};

/// The compact form of a header's value.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Text,
    Quoted,
    /// With the radix of its text.
    Integer(u32),
    Date,
    Digest,
    Media,
    Application,
    /// One of these, or any token.
    Word(&'static [(u32, &'static str)]),
    Caching,
    Disposition,
    Version,
    /// It belongs to browsing, not to push.
    Other,
}

/// The version that brought a header's code.
pub(super) fn header_version(code: usize) -> Version {
    match code {
        ..=0x2e => Version::V1_1,
        0x2f..=0x37 => Version::V1_2,
        0x38..=0x43 => Version::V1_3,
        0x44..=0x47 => Version::V1_4,
        _ => Version::V1_5,
    }
}

pub(super) fn media_type(code: u64) -> Option<&'static str> {
    name_of(&MEDIA_TYPES, code)
}

/// Codes that were registered outside any version count as of the latest.
pub(super) fn media_code(media_type: &str, version: Version) -> Option<u32> {
    let since = |code| match code {
        ..=0x2d => Version::V1_1,
        0x2e..=0x34 => Version::V1_2,
        0x35..=0x36 => Version::V1_3,
        0x37..=0x3f => Version::V1_4,
        0x40..=0x4e => Version::V1_5,
        _ => Version::V1_6,
    };
    code_of(&MEDIA_TYPES, media_type).filter(|&code| since(code) <= version)
}

/// In the order of their codes.
#[rustfmt::skip]
pub(super) const HEADERS: [(&str, Kind); 75] = [
    ("Accept", Media), ("Accept-Charset", Word(&CHARSETS)), ("Accept-Encoding", Word(&CODINGS)),
    ("Accept-Language", Word(&LANGUAGES)), ("Accept-Ranges", Word(&[(0, "none"), (1, "bytes")])),
    ("Age", Integer(10)), ("Allow", Other), ("Authorization", Other), ("Cache-Control", Caching),
    ("Connection", Word(&[(0, "close")])), ("Content-Base", Text),
    ("Content-Encoding", Word(&CODINGS)), ("Content-Language", Word(&LANGUAGES)),
    ("Content-Length", Integer(10)), ("Content-Location", Text), ("Content-MD5", Digest),
    ("Content-Range", Other), ("Content-Type", Media), ("Date", Date), ("ETag", Text),
    ("Expires", Date), ("From", Text), ("Host", Text), ("If-Modified-Since", Date),
    ("If-Match", Text), ("If-None-Match", Text), ("If-Range", Date), ("If-Unmodified-Since", Date),
    ("Location", Text), ("Last-Modified", Date), ("Max-Forwards", Integer(10)),
    ("Pragma", Word(&[(0, "no-cache")])), ("Proxy-Authenticate", Other),
    ("Proxy-Authorization", Other), ("Public", Other), ("Range", Other), ("Referer", Text),
    ("Retry-After", Other), ("Server", Text), ("Transfer-Encoding", Word(&[(0, "chunked")])),
    ("Upgrade", Text), ("User-Agent", Text), ("Vary", Other), ("Via", Text), ("Warning", Other),
    ("WWW-Authenticate", Other), ("Content-Disposition", Disposition),
    ("X-Wap-Application-Id", Application), ("X-Wap-Content-URI", Text),
    ("X-Wap-Initiator-URI", Text), ("Accept-Application", Application),
    ("Bearer-Indication", Integer(16)), ("Push-Flag", Integer(2)), ("Profile", Text),
    ("Profile-Diff", Other), ("Profile-Warning", Other), ("Expect", Other), ("TE", Other),
    ("Trailer", Other), ("Accept-Charset", Word(&CHARSETS)), ("Accept-Encoding", Word(&CODINGS)),
    ("Cache-Control", Caching), ("Content-Range", Other), ("X-Wap-Tod", Date),
    ("Content-ID", Quoted), ("Set-Cookie", Other), ("Cookie", Other),
    ("Encoding-Version", Kind::Version), ("Profile-Warning", Other),
    ("Content-Disposition", Disposition), ("X-WAP-Security", Word(&[(0, "close-subordinate")])),
    ("Cache-Control", Caching), ("Expect", Other), ("X-Wap-Loc-Invocation", Other),
    ("X-Wap-Loc-Delivery", Other),
];

#[rustfmt::skip]
pub(super) const PARAMETERS: [(u32, &str); 14] = [
    (0x00, "q"), (0x01, "charset"), (0x05, "name"), (0x06, "filename"), (0x09, "type"),
    (0x0a, "start"), (0x0b, "start-info"), (0x11, "sec"), (0x12, "mac"), (0x16, "size"),
    (0x17, "name"), (0x18, "filename"), (0x19, "start"), (0x1a, "start-info"),
];

pub(super) const SECURITY_METHODS: [(u32, &str); 4] =
    [(0, "NETWPIN"), (1, "USERPIN"), (2, "USERNETWPIN"), (3, "USERPINMAC")];

const CODINGS: [(u32, &str); 3] = [(0, "gzip"), (1, "compress"), (2, "deflate")];

#[rustfmt::skip]
const MEDIA_TYPES: [(u32, &str); 134] = [
    (0x00, "*/*"), (0x01, "text/*"), (0x02, "text/html"), (0x03, "text/plain"),
    (0x04, "text/x-hdml"), (0x05, "text/x-ttml"), (0x06, "text/x-vCalendar"),
    (0x07, "text/x-vCard"), (0x08, "text/vnd.wap.wml"), (0x09, "text/vnd.wap.wmlscript"),
    (0x0a, "text/vnd.wap.wta-event"), (0x0b, "multipart/*"), (0x0c, "multipart/mixed"),
    (0x0d, "multipart/form-data"), (0x0e, "multipart/byteranges"), (0x0f, "multipart/alternative"),
    (0x10, "application/*"), (0x11, "application/java-vm"),
    (0x12, "application/x-www-form-urlencoded"), (0x13, "application/x-hdmlc"),
    (0x14, "application/vnd.wap.wmlc"), (0x15, "application/vnd.wap.wmlscriptc"),
    (0x16, "application/vnd.wap.wta-eventc"), (0x17, "application/vnd.wap.uaprof"),
    (0x18, "application/vnd.wap.wtls-ca-certificate"),
    (0x19, "application/vnd.wap.wtls-user-certificate"), (0x1a, "application/x-x509-ca-cert"),
    (0x1b, "application/x-x509-user-cert"), (0x1c, "image/*"), (0x1d, "image/gif"),
    (0x1e, "image/jpeg"), (0x1f, "image/tiff"), (0x20, "image/png"), (0x21, "image/vnd.wap.wbmp"),
    (0x22, "application/vnd.wap.multipart.*"), (0x23, "application/vnd.wap.multipart.mixed"),
    (0x24, "application/vnd.wap.multipart.form-data"),
    (0x25, "application/vnd.wap.multipart.byteranges"),
    (0x26, "application/vnd.wap.multipart.alternative"), (0x27, "application/xml"),
    (0x28, "text/xml"), (0x29, "application/vnd.wap.wbxml"),
    (0x2a, "application/x-x968-cross-cert"), (0x2b, "application/x-x968-ca-cert"),
    (0x2c, "application/x-x968-user-cert"), (0x2d, "text/vnd.wap.si"),
    (0x2e, "application/vnd.wap.sic"), (0x2f, "text/vnd.wap.sl"), (0x30, "application/vnd.wap.slc"),
    (0x31, "text/vnd.wap.co"), (0x32, "application/vnd.wap.coc"),
    (0x33, "application/vnd.wap.multipart.related"), (0x34, "application/vnd.wap.sia"),
    (0x35, "text/vnd.wap.connectivity-xml"), (0x36, "application/vnd.wap.connectivity-wbxml"),
    (0x37, "application/pkcs7-mime"), (0x38, "application/vnd.wap.hashed-certificate"),
    (0x39, "application/vnd.wap.signed-certificate"), (0x3a, "application/vnd.wap.cert-response"),
    (0x3b, "application/xhtml+xml"), (0x3c, "application/wml+xml"), (0x3d, "text/css"),
    (0x3e, "application/vnd.wap.mms-message"), (0x3f, "application/vnd.wap.rollover-certificate"),
    (0x40, "application/vnd.wap.locc+wbxml"), (0x41, "application/vnd.wap.loc+xml"),
    (0x42, "application/vnd.syncml.dm+wbxml"), (0x43, "application/vnd.syncml.dm+xml"),
    (0x44, "application/vnd.syncml.notification"), (0x45, "application/vnd.wap.xhtml+xml"),
    (0x46, "application/vnd.wv.csp.cir"), (0x47, "application/vnd.oma.dd+xml"),
    (0x48, "application/vnd.oma.drm.message"), (0x49, "application/vnd.oma.drm.content"),
    (0x4a, "application/vnd.oma.drm.rights+xml"), (0x4b, "application/vnd.oma.drm.rights+wbxml"),
    (0x4c, "application/vnd.wv.csp+xml"), (0x4d, "application/vnd.wv.csp+wbxml"),
    (0x4e, "application/vnd.syncml.ds.notification"), (0x4f, "audio/*"), (0x50, "video/*"),
    (0x51, "application/vnd.oma.dd2+xml"), (0x52, "application/mikey"),
    (0x53, "application/vnd.oma.dcd"), (0x54, "application/vnd.oma.dcdc"),
    (0x55, "text/x-vMessage"), (0x56, "application/vnd.omads-email+wbxml"),
    (0x57, "text/x-vBookmark"), (0x58, "application/vnd.syncml.dm.notification"),
    (0x5a, "application/octet-stream"), (0x5b, "application/json"),
    (0x201, "application/vnd.uplanet.cacheop-wbxml"), (0x202, "application/vnd.uplanet.signal"),
    (0x203, "application/vnd.uplanet.alert-wbxml"), (0x204, "application/vnd.uplanet.list-wbxml"),
    (0x205, "application/vnd.uplanet.listcmd-wbxml"),
    (0x206, "application/vnd.uplanet.channel-wbxml"),
    (0x207, "application/vnd.uplanet.provisioning-status-uri"),
    (0x208, "x-wap.multipart/vnd.uplanet.header-set"),
    (0x209, "application/vnd.uplanet.bearer-choice-wbxml"),
    (0x20a, "application/vnd.phonecom.mmc-wbxml"), (0x20b, "application/vnd.nokia.syncset+wbxml"),
    (0x20c, "image/x-up-wpng"), (0x300, "application/iota.mmc-wbxml"),
    (0x301, "application/iota.mmc-xml"), (0x302, "application/vnd.syncml+xml"),
    (0x303, "application/vnd.syncml+wbxml"), (0x304, "text/vnd.wap.emn+xml"),
    (0x305, "text/calendar"), (0x306, "application/vnd.omads-email+xml"),
    (0x307, "application/vnd.omads-file+xml"), (0x308, "application/vnd.omads-folder+xml"),
    (0x309, "text/directory;profile=vCard"), (0x30a, "application/vnd.wap.emn+wbxml"),
    (0x30b, "application/vnd.nokia.ipdc-purchase-response"),
    (0x30c, "application/vnd.motorola.screen3+xml"),
    (0x30d, "application/vnd.motorola.screen3+gzip"), (0x30e, "application/vnd.cmcc.setting+wbxml"),
    (0x30f, "application/vnd.cmcc.bombing+wbxml"), (0x310, "application/vnd.docomo.pf"),
    (0x311, "application/vnd.docomo.ub"), (0x312, "application/vnd.omaloc-supl-init"),
    (0x313, "application/vnd.oma.group-usage-list+xml"), (0x314, "application/oma-directory+xml"),
    (0x315, "application/vnd.docomo.pf2"), (0x316, "application/vnd.oma.drm.roap-trigger+wbxml"),
    (0x317, "application/vnd.sbm.mid2"), (0x318, "application/vnd.wmf.bootstrap"),
    (0x319, "application/vnc.cmcc.dcd+xml"), (0x31a, "application/vnd.sbm.cid"),
    (0x31b, "application/vnd.oma.bcast.provisioningtrigger"), (0x31c, "application/vnd.docomo.dm"),
    (0x31d, "application/vnd.oma.scidm.messages+xml"),
    (0x31e, "application/vnd.innopath.wamp.notification"),
];

#[rustfmt::skip]
const LANGUAGES: [(u32, &str); 139] = [
    (0x01, "aa"), (0x02, "ab"), (0x03, "af"), (0x04, "am"), (0x05, "ar"), (0x06, "as"),
    (0x07, "ay"), (0x08, "az"), (0x09, "ba"), (0x0a, "be"), (0x0b, "bg"), (0x0c, "bh"),
    (0x0d, "bi"), (0x0e, "bn"), (0x0f, "bo"), (0x10, "br"), (0x11, "ca"), (0x12, "co"),
    (0x13, "cs"), (0x14, "cy"), (0x15, "da"), (0x16, "de"), (0x17, "dz"), (0x18, "el"),
    (0x19, "en"), (0x1a, "eo"), (0x1b, "es"), (0x1c, "et"), (0x1d, "eu"), (0x1e, "fa"),
    (0x1f, "fi"), (0x20, "fj"), (0x21, "ur"), (0x22, "fr"), (0x23, "uz"), (0x24, "ga"),
    (0x25, "gd"), (0x26, "gl"), (0x27, "gn"), (0x28, "gu"), (0x29, "ha"), (0x2a, "he"),
    (0x2b, "hi"), (0x2c, "hr"), (0x2d, "hu"), (0x2e, "hy"), (0x2f, "vi"), (0x30, "id"),
    (0x31, "wo"), (0x32, "xh"), (0x33, "is"), (0x34, "it"), (0x35, "yo"), (0x36, "ja"),
    (0x37, "jw"), (0x38, "ka"), (0x39, "kk"), (0x3a, "za"), (0x3b, "km"), (0x3c, "kn"),
    (0x3d, "ko"), (0x3e, "ks"), (0x3f, "ku"), (0x40, "ky"), (0x41, "zh"), (0x42, "ln"),
    (0x43, "lo"), (0x44, "lt"), (0x45, "lv"), (0x46, "mg"), (0x47, "mi"), (0x48, "mk"),
    (0x49, "ml"), (0x4a, "mn"), (0x4b, "mo"), (0x4c, "mr"), (0x4d, "ms"), (0x4e, "mt"),
    (0x4f, "my"), (0x50, "uk"), (0x51, "ne"), (0x52, "nl"), (0x53, "no"), (0x54, "oc"),
    (0x55, "om"), (0x56, "or"), (0x57, "pa"), (0x58, "pl"), (0x59, "ps"), (0x5a, "pt"),
    (0x5b, "qu"), (0x5c, "zu"), (0x5d, "rn"), (0x5e, "ro"), (0x5f, "ru"), (0x60, "rw"),
    (0x61, "sa"), (0x62, "sd"), (0x63, "sg"), (0x64, "sh"), (0x65, "si"), (0x66, "sk"),
    (0x67, "sl"), (0x68, "sm"), (0x69, "sn"), (0x6a, "so"), (0x6b, "sq"), (0x6c, "sr"),
    (0x6d, "ss"), (0x6e, "st"), (0x6f, "su"), (0x70, "sv"), (0x71, "sw"), (0x72, "ta"),
    (0x73, "te"), (0x74, "tg"), (0x75, "th"), (0x76, "ti"), (0x77, "tk"), (0x78, "tl"),
    (0x79, "tn"), (0x7a, "to"), (0x7b, "tr"), (0x7c, "ts"), (0x7d, "tt"), (0x7e, "tw"),
    (0x7f, "ug"), (0x81, "na"), (0x82, "fo"), (0x83, "fy"), (0x84, "ia"), (0x85, "vo"),
    (0x86, "ie"), (0x87, "ik"), (0x88, "yi"), (0x89, "iu"), (0x8a, "kl"), (0x8b, "la"),
    (0x8c, "rm"),
];
