-- Times are milliseconds since 1970.

CREATE TABLE session (
    serial         INTEGER PRIMARY KEY AUTOINCREMENT,
    id             TEXT    NOT NULL UNIQUE,
    channel        TEXT    NOT NULL,
    account        TEXT,
    created_at     INTEGER NOT NULL,
    state          TEXT    NOT NULL,
    start          INTEGER NOT NULL, -- of the first window
    stop           INTEGER NOT NULL,
    recurrence     TEXT,
    zone           TEXT    NOT NULL, -- an IANA name, or an offset like +01:00
    recur_until    INTEGER,
    carousel       INTEGER,          -- the interval
    priority       TEXT    NOT NULL,
    estimate       REAL    NOT NULL, -- the seconds that sending every file once takes
    opened_windows INTEGER NOT NULL,
    missed_windows INTEGER NOT NULL,
    counted_until  INTEGER NOT NULL, -- windows that stop by this time are in one of those counts
    due_at         INTEGER           -- when its state may next change; null once it is final
) STRICT;
CREATE INDEX session_due ON session (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX session_live ON session (channel) WHERE due_at IS NOT NULL;

ALTER TABLE push ADD COLUMN priority        TEXT    NOT NULL DEFAULT 'medium';
ALTER TABLE push ADD COLUMN deliver_after   INTEGER;
ALTER TABLE push ADD COLUMN deliver_before  INTEGER;
ALTER TABLE push ADD COLUMN session         TEXT;
ALTER TABLE push ADD COLUMN listed          INTEGER NOT NULL DEFAULT 0; -- its session may send it again
ALTER TABLE push ADD COLUMN withdrawn       INTEGER NOT NULL DEFAULT 0; -- 1: alone, or replaced; 2: with its session
ALTER TABLE push ADD COLUMN wire_bytes      INTEGER NOT NULL DEFAULT 0; -- an estimate, for one sending
ALTER TABLE push ADD COLUMN sent_at         INTEGER;
ALTER TABLE push ADD COLUMN keep_until      INTEGER;                    -- the content, for repair
ALTER TABLE push ADD COLUMN broadcast_bytes INTEGER NOT NULL DEFAULT 0;
ALTER TABLE push ADD COLUMN repair_bytes    INTEGER NOT NULL DEFAULT 0;
ALTER TABLE push ADD COLUMN members         INTEGER;                    -- null if it has no reports
ALTER TABLE push ADD COLUMN confirmed       INTEGER NOT NULL DEFAULT 0;
ALTER TABLE push ADD COLUMN failed          INTEGER NOT NULL DEFAULT 0;
CREATE INDEX push_by_session ON push (session, name) WHERE session IS NOT NULL;
CREATE INDEX push_listed ON push (serial) WHERE listed;
CREATE INDEX push_kept ON push (keep_until) WHERE keep_until IS NOT NULL;

-- A push as one FLUTE bearer sends it, where that bearer has repair or reports.
CREATE TABLE object (
    serial   INTEGER PRIMARY KEY AUTOINCREMENT,
    push     TEXT    NOT NULL,
    bearer   TEXT    NOT NULL,
    channel  TEXT    NOT NULL,
    name     TEXT    NOT NULL,
    location TEXT    NOT NULL,
    md5      BLOB,
    entry    TEXT    NOT NULL, -- an FDT instance of this one file
    head     BLOB    NOT NULL, -- the envelope's, which goes before the content
    toi      INTEGER,          -- these two once it has been sent whole
    instance INTEGER,
    turn     INTEGER,          -- the order in which the channel's deliveries ended
    ended_at INTEGER,
    UNIQUE (push, bearer)
) STRICT;
CREATE INDEX object_by_location ON object (channel, location, md5);
CREATE INDEX object_by_name ON object (channel, name);
CREATE INDEX object_by_turn ON object (channel, turn);

-- What each member has said of a push. Its name and address outlast its registration here.
CREATE TABLE recipient (
    push         INTEGER NOT NULL, -- the serial
    client       TEXT    NOT NULL,
    name         TEXT,
    address      TEXT    NOT NULL,
    state        TEXT    NOT NULL, -- silent, failed or confirmed
    reported_at  INTEGER,
    repair_bytes INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (push, client)
) STRICT, WITHOUT ROWID;

-- Silent rows come many at a time, and are counted by the statement that adds them.
CREATE TRIGGER recipient_joined AFTER INSERT ON recipient WHEN new.state = 'confirmed' BEGIN
    UPDATE push SET members = coalesce(members, 0) + 1, confirmed = confirmed + 1 WHERE serial = new.push;
END;
CREATE TRIGGER recipient_reported AFTER UPDATE OF state ON recipient BEGIN
    UPDATE push SET confirmed = confirmed + (new.state = 'confirmed') - (old.state = 'confirmed'),
                    failed = failed + (new.state = 'failed') - (old.state = 'failed')
    WHERE serial = new.push;
END;

-- From the client's latest statistical report.
ALTER TABLE registration ADD COLUMN received_objects INTEGER;
ALTER TABLE registration ADD COLUMN lost_objects     INTEGER;

-- The version of each document of an announcement, which rises when its digest changes.
CREATE TABLE fragment (
    name    TEXT    PRIMARY KEY,
    digest  TEXT    NOT NULL,
    version INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- The files in watched folders that have been pushed.
CREATE TABLE watched (
    channel TEXT NOT NULL,
    name    TEXT NOT NULL,
    stamp   TEXT NOT NULL, -- inode, size and time of modification
    PRIMARY KEY (channel, name)
) STRICT, WITHOUT ROWID;
