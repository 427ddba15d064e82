package gateway

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/onefold-s3/onefold/auth"
	"github.com/onefold-s3/onefold/internal/objects"
)

const maxDeletions = 1000

// bypassesGovernance reports whether the request asks to, and may.
func (c *call) bypassesGovernance(key string) bool {
	return strings.EqualFold(c.header("X-Amz-Bypass-Governance-Retention"), "true") && c.may("s3:BypassGovernanceRetention", key) == nil
}

type deletionXML struct {
	Key              string
	VersionID        string `xml:"VersionId"`
	ETag             string
	LastModifiedTime string
	Size             string
}

func (c *call) parseDeletion(x deletionXML) (*objects.Deletion, error) {
	d := &objects.Deletion{Key: x.Key, VersionID: x.VersionID, IfMatch: x.ETag, BypassGovernance: c.bypassesGovernance(x.Key)}
	if x.Size != "" {
		size, err := strconv.ParseInt(x.Size, 10, 64)
		if err != nil {
			return nil, invalidArgument("The size %q is not a number.", x.Size)
		}
		d.IfSize = &size
	}
	if x.LastModifiedTime != "" {
		var err error
		if d.IfModified, err = http.ParseTime(x.LastModifiedTime); err != nil {
			d.IfModified, err = time.Parse(time.RFC3339, x.LastModifiedTime)
		}
		if err != nil {
			return nil, invalidArgument("The time %q is not a date.", x.LastModifiedTime)
		}
	}
	return d, nil
}

func (c *call) delete(deletions ...*objects.Deletion) error {
	return c.Objects.Delete(c.ctx, c.bucket, cmp.Or(c.userName(), c.bucket.Owner), deletions)
}

func deleteObject(c *call) error {
	d, err := c.parseDeletion(deletionXML{
		Key: c.key, VersionID: c.versionID(), ETag: c.header("If-Match"),
		LastModifiedTime: c.header("X-Amz-If-Match-Last-Modified-Time"), Size: c.header("X-Amz-If-Match-Size"),
	})
	if err != nil {
		return err
	}
	if err := cmp.Or(c.delete(d), d.Refused); err != nil {
		return err
	}
	if d.MarkerID != "" {
		c.setHeader(deleteMarkerHeader, "true")
	}
	if id := cmp.Or(d.VersionID, d.MarkerID); id != "" {
		c.setHeader(versionIDHeader, id)
	}
	return c.reply(http.StatusNoContent)
}

type deleteXML struct {
	Quiet  bool
	Object []deletionXML
}

type deleteOutcomeXML struct {
	Key                   string
	VersionID             string `xml:"VersionId,omitempty"`
	DeleteMarker          bool   `xml:",omitempty"`
	DeleteMarkerVersionID string `xml:"DeleteMarkerVersionId,omitempty"`
	Code                  string `xml:",omitempty"`
	Message               string `xml:",omitempty"`
}

type deleteResultXML struct {
	Deleted []deleteOutcomeXML
	Error   []deleteOutcomeXML
}

func deleteObjects(c *call) error {
	if c.userName() == "" && c.bucket.Policy == "" && !c.rules.IsPublic() {
		return c.may("s3:DeleteObject", "") // no key can pass, so do not wait for the list
	}
	document, err := readXML[deleteXML](c, maxListXML, "Delete")
	if err != nil {
		return err
	}
	if n := len(document.Object); n == 0 || n > maxDeletions {
		return malformedXML("A request deletes from 1 to %d objects, not %d.", maxDeletions, n)
	}
	all := make([]*objects.Deletion, len(document.Object))
	var allowed []*objects.Deletion
	for i, x := range document.Object {
		if all[i], err = c.parseDeletion(x); err != nil {
			return err
		}
		a := auth.Access{Action: "s3:DeleteObject", Bucket: c.rules, Key: x.Key, VersionID: x.VersionID}
		if x.VersionID != "" {
			a.Action = "s3:DeleteObjectVersion"
		}
		if all[i].Refused = c.req.Authorize(a); all[i].Refused == nil {
			allowed = append(allowed, all[i])
		}
	}
	if len(allowed) == 0 && c.userName() == "" {
		return all[0].Refused
	}
	if err := c.delete(allowed...); err != nil {
		return err
	}
	return c.replyXML("DeleteResult", deleteResult(all, document.Quiet))
}

func deleteResult(deletions []*objects.Deletion, quiet bool) (result deleteResultXML) {
	for _, d := range deletions {
		outcome := deleteOutcomeXML{Key: d.Key, VersionID: d.VersionID}
		if d.Refused != nil {
			worded := translate(d.Refused)
			outcome.Code, outcome.Message = worded.Code, worded.Message
			result.Error = append(result.Error, outcome)
		} else if !quiet {
			outcome.DeleteMarker, outcome.DeleteMarkerVersionID = d.MarkerID != "", d.MarkerID
			result.Deleted = append(result.Deleted, outcome)
		}
	}
	return result
}
