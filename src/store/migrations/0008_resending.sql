-- Times are milliseconds since 1970. Content is kept until the last of repair_until, link_until
-- and resend_until, and keep_until is that time.

ALTER TABLE push ADD COLUMN repair_until INTEGER;
ALTER TABLE push ADD COLUMN resend_until INTEGER;
UPDATE push SET repair_until = keep_until WHERE keep_until IS NOT NULL;

ALTER TABLE push ADD COLUMN resends TEXT; -- the ID of the push whose missing members alone it is for
