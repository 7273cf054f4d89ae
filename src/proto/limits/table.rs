//! Each limit, with its default.

use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::Limit;

/// Unless it has a range, a limit may be from 1 to 1,024 times its default.
macro_rules! limits {
    ($($(#[$doc:meta])* $name:ident = $unit:ident($default:expr $(, $range:expr)?);)+) => {
        $($(#[$doc])* pub(crate) static $name: Limit = Limit {
            name: stringify!($name),
            is_size: limits!(@$unit),
            usual: AtomicUsize::new($default),
            range: limits!(@range $default $(, $range)?),
            value: AtomicUsize::new($default),
            times_reached: AtomicU64::new(0),
        };)+
        pub(super) static ALL: &[&Limit] = &[$(&$name),+];
    };
    (@bytes) => { true };
    (@count) => { false };
    (@range $default:expr) => { 1..=usize::saturating_mul($default, 1024) };
    (@range $default:expr, $range:expr) => { $range };
}

limits! {
    // The programs.
    /// A file of settings, secrets or certificates.
    SETTINGS_SIZE = bytes(16 << 20);
    /// The gateway's answer to a command.
    COMMAND_ANSWER = bytes(16 << 20);

    // HTTP.
    /// Connections being served.
    CONNECTIONS = count(4096);
    /// A request's headers.
    REQUEST_HEAD = bytes(128 << 10, (8 << 10)..=(16 << 20));
    /// Bytes in a push's Content-Type.
    CONTENT_TYPE = count(256);
    /// Headers that travel with a push.
    PUSH_HEADERS = count(64);
    /// All of those.
    PUSH_HEAD = bytes(16 << 10);
    /// Bytes in an Idempotency-Key.
    IDEMPOTENCY_KEY = count(256, 1..=2048);
    /// Bytes in an application ID.
    APPLICATION_ID = count(256);
    /// Entries in a page of a list.
    PAGE_SIZE = count(1000);
    /// Addresses of one submission.
    ADDRESSES = count(1000);
    /// Bytes in a push ID, an address or a URL of PAP's.
    PAP_TEXT = count(2048, 1..=2048);
    /// A control or capabilities entity.
    PAP_ENTITY = bytes(1 << 20);
    /// Content that gets a MAC.
    SEALED_SIZE = bytes(1 << 20);
    /// A channel's sessions that are not over.
    SESSIONS = count(256);
    /// Files in a session.
    SESSION_FILES = count(10_000);
    /// Windows of other sessions that are reckoned with in one. The work grows with their square.
    RIVAL_WINDOWS = count(512);
    /// The JSON of a session.
    SESSION_REQUEST = bytes(1 << 20);
    /// A registration.
    REGISTRATION_SIZE = bytes(64 << 10);
    /// Bytes in one of its attributes.
    REGISTRATION_TEXT = count(1024);
    /// A registration's `User-Agent` or `X-Wap-Profile`.
    CLIENT_HEADER = bytes(1 << 10);
    /// A request with reception reports.
    REPORT_SIZE = bytes(1 << 20);
    /// Files in it.
    REPORT_FILES = count(1000);
    /// Blocks that are encoded for one answer to a repair request.
    REPAIR_ENCODINGS = count(16);
    /// A User Agent Profile.
    PROFILE_SIZE = bytes(256 << 10);
    /// Kinds of member whose profiles a push is matched with.
    MEMBER_KINDS = count(16);
    /// Notifications under way.
    NOTIFICATIONS = count(1024);
    /// Of those, to one server.
    NOTIFICATIONS_PER_ORIGIN = count(8);
    /// Recipients in each state that a notification lists.
    NOTIFIED_RECIPIENTS = count(10_000);

    // Documents.
    /// Levels of elements, in XML and WBXML.
    XML_DEPTH = count(32, 1..=256);
    /// Attributes of an element.
    XML_ATTRIBUTES = count(128);
    /// Elements of a document.
    XML_ELEMENTS = count(100_000);
    /// Text that comes from WBXML's string table.
    WBXML_EXPANSION = bytes(1 << 20);
    /// The headers of a part in PAP, or of an envelope.
    PART_HEAD = bytes(64 << 10);
    /// Headers of a MIME entity.
    MIME_HEADERS = count(128);
    /// Parts of a multipart.
    MIME_PARTS = count(4096);
    /// Headers in WSP.
    WSP_HEADERS = count(512);
    /// Parts in WSP and MMS.
    WSP_PARTS = count(1024);
    /// Fields of an MMS PDU.
    MMS_FIELDS = count(4096);
    /// Bytes in a header of a submitted MMS.
    MMS_TEXT = count(1024);
    /// Bytes in its transaction ID.
    MMS_TRANSACTION = count(256, 1..=1024);

    // Terminals.
    /// OTA-HTTP connections, and as many WSP sessions.
    TERMINALS = count(65_536);
    /// OTA-HTTP connections that have yet to register.
    REGISTERING_TERMINALS = count(4096);
    /// WSP sessions that have yet to be acknowledged.
    HALF_OPEN_SESSIONS = count(1024);
    /// Calls to terminals at once.
    CALLS = count(256);
    /// The headers of a terminal's answer.
    TERMINAL_HEAD = bytes(32 << 10, (8 << 10)..=(16 << 20));
    /// A list of capabilities in them.
    TERMINAL_LIST = bytes(4 << 10);
    /// Applications that a terminal lists, by WSP or SIP.
    TERMINAL_APPLICATIONS = count(32);
    /// Bytes in a datagram from a terminal.
    TERMINAL_DATAGRAM = count(4096, 1024..=65_536);
    /// A terminal's response.
    RESPONSE_SIZE = bytes(64 << 10);
    /// Content that a bearer other than FLUTE holds in memory.
    WHOLE_SIZE = bytes(1 << 20);
    /// Members that one push tries by unicast at once.
    MEMBERS_AT_ONCE = count(16_384);
    /// Controllers at a centre that lists none.
    CONTROLLERS = count(64);

    // SIP and MMS.
    /// The headers of a SIP message.
    SIP_HEAD = bytes(32 << 10);
    /// Its body.
    SIP_BODY = bytes(256 << 10);
    /// Requests that wait to be handled.
    SIP_QUEUE = count(4096);
    /// Requests in 32 seconds.
    SIP_TRANSACTIONS = count(131_072);
    /// Connections from the core.
    SIP_CONNECTIONS = count(256);
    /// MSRP sessions, at up to 256 KiB of memory each.
    SIP_SESSIONS = count(4096);
    /// Subscriptions to users' registrations.
    SIP_SUBSCRIPTIONS = count(100_000);
    /// Terminals of one user.
    SIP_TERMINALS = count(16);
    /// A value that is kept of a terminal's registration.
    SIP_VALUE = bytes(1 << 10);
    /// MSRP connections that have yet to name a session.
    MSRP_UNBOUND = count(1024);
    /// Subscribers' requests in hand, each with its message in memory twice.
    MMS_REQUESTS = count(16);
    /// The headers of a stored message.
    MMS_HEAD = bytes(512 << 10);
    /// Uploads of one subscriber.
    MMS_UPLOADS = count(8);
    /// Those of all subscribers that are under way, each in memory.
    MMS_TRANSFERS = count(32);

    // The receiver.
    /// An FDT instance, packed or not.
    FDT_SIZE = bytes(16 << 20);
    /// Files in it.
    FDT_FILES = count(50_000);
    /// The text of one file's entry.
    FDT_TEXT = bytes(8 << 10);
    /// Alternate locations in it.
    FDT_ALTERNATES = count(4);
    /// The text that an instance's files inherit from it.
    FDT_DEFAULTS = bytes(256);
    /// Symbols in a block of it, if that has repair symbols. So many are decoded in some milliseconds.
    FDT_BLOCK = count(8192, 1..=65_535);
    /// Sub-blocks, if they leave less than 16 bytes of a symbol to each.
    SUB_BLOCKS = count(64, 64..=65_535);
    /// A compressed file with no `Content-Length`, unpacked.
    UNDECLARED_SIZE = bytes(1 << 30);
    /// Instances that are arriving at once.
    PARTIAL_FDTS = count(256);
    /// All of those.
    PARTIAL_FDT_SIZE = bytes(24 << 20);
    /// Packets that wait for their FDT, for up to five minutes.
    HELD_SIZE = bytes(16 << 20);
    /// Descriptions and bitmaps, which is about 70,000 files.
    STATE_SIZE = bytes(64 << 20);
    /// Packets between the socket and the decoder.
    QUEUED_SIZE = bytes(32 << 20, (1 << 20)..=(32768 << 20));
    /// Unfinished files that outlast a restart.
    RESUMABLE_FILES = count(256);
    /// Files that wait for room on the disk, to be repaired.
    ROOMLESS_FILES = count(4096);
    /// All announcements, unpacked.
    ANNOUNCEMENT_SIZE = bytes(16 << 20);
    /// Services in them.
    SERVICES = count(1024);
    /// An SDP file.
    SDP_SIZE = bytes(1 << 20);
    /// Channels in an SDP.
    SDP_CHANNELS = count(64);
    /// The gateway's answer to a registration, or its list of what was missed.
    ANSWER_SIZE = bytes(4 << 20);
    /// Connection profiles in the first.
    PROFILES = count(16);
    /// Servers for repair, or for reports.
    SERVERS = count(16);
    /// Interfaces in a capture.
    CAPTURE_INTERFACES = count(4096);
    /// WBXML that is also given as text.
    WBXML_SIZE = bytes(1 << 20);
    /// A unicast push that is held in memory.
    HELD_PUSH = bytes(2 << 20);
    /// A push whose MAC is checked.
    CHECKED_SIZE = bytes(16 << 20);
    /// A multimedia message.
    MMS_SIZE = bytes(64 << 20);
    /// An MSRP chunk.
    MSRP_CHUNK = bytes(16 << 20);
    /// SIP requests and sessions in hand, of which half may be messages that are put off.
    RECEIVER_REQUESTS = count(64, 2..=65_536);
    /// Connections and sessions of each kind that gateways and SIRs open.
    RECEIVER_CONNECTIONS = count(16);
    /// Contacts for one protocol in a SIR.
    SIR_CONTACTS = count(4);
    /// Links that are fetched at once.
    FETCHES = count(16);
    /// Pushes that lack SMS segments, or cell broadcast pages.
    UNFINISHED_MESSAGES = count(256);
    /// Messages that the stand-in for a controller keeps on the air.
    HELD_BROADCASTS = count(65_536);
}
