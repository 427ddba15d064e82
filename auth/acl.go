package auth

import (
	"net/http"
	"slices"
	"strings"
)

// The groups that a Grant can name.
const (
	AllUsers           = "http://acs.amazonaws.com/groups/global/AllUsers"
	AuthenticatedUsers = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers"
	LogDelivery        = "http://acs.amazonaws.com/groups/s3/LogDelivery" // has no members
)

// The permissions that a Grant can give.
const (
	Read        = "READ"
	Write       = "WRITE"
	ReadACP     = "READ_ACP"
	WriteACP    = "WRITE_ACP"
	FullControl = "FULL_CONTROL"
)

const maxGrants = 100

// ACL is the access control list of a bucket or an object. The owner needs no grant.
type ACL struct {
	Owner  string
	Grants []Grant
}

// Grant gives a permission to a user or a group.
type Grant struct {
	Grantee    string // a user's name or a group's URI
	Permission string
}

// IsGroup reports whether the grantee is a group.
func (g Grant) IsGroup() bool {
	return g.Grantee == AllUsers || g.Grantee == AuthenticatedUsers || g.Grantee == LogDelivery
}

func (g Grant) isPublic() bool {
	return g.Grantee == AllUsers || g.Grantee == AuthenticatedUsers
}

// PrivateACL returns the ACL that gives nothing to anyone but the owner.
func PrivateACL(owner string) ACL {
	return ACL{Owner: owner, Grants: []Grant{{owner, FullControl}}}
}

// HeaderACL returns the ACL that x-amz-acl or x-amz-grant-* ask for, or else a
// private one and false. It does not check that the grantees exist.
func HeaderACL(header http.Header, owner, bucketOwner string) (acl ACL, given bool, err error) {
	grants, err := headerGrants(header)
	canned := header.Get("X-Amz-Acl")
	switch {
	case err != nil:
		return ACL{}, true, err
	case canned != "" && len(grants) > 0:
		return ACL{}, true, badRequest("InvalidRequest", "Send either x-amz-acl or x-amz-grant-* headers, not both.")
	case canned != "":
		acl, err = cannedACL(canned, owner, bucketOwner)
		return acl, true, err
	case len(grants) > 0:
		acl = ACL{Owner: owner, Grants: grants}
		return acl, true, acl.validate()
	default:
		return PrivateACL(owner), false, nil
	}
}

const bucketOwnerFullControl = "bucket-owner-full-control"

func cannedACL(name, owner, bucketOwner string) (ACL, error) {
	var grants []Grant
	switch name {
	case "private", "aws-exec-read":
	case "public-read":
		grants = []Grant{{AllUsers, Read}}
	case "public-read-write":
		grants = []Grant{{AllUsers, Read}, {AllUsers, Write}}
	case "authenticated-read":
		grants = []Grant{{AuthenticatedUsers, Read}}
	case "log-delivery-write":
		grants = []Grant{{LogDelivery, Write}, {LogDelivery, ReadACP}}
	case "bucket-owner-read":
		grants = []Grant{{bucketOwner, Read}}
	case bucketOwnerFullControl:
		grants = []Grant{{bucketOwner, FullControl}}
	default:
		return ACL{}, invalidArgument("%q is not a canned ACL, such as private or public-read.", name)
	}
	grants = slices.DeleteFunc(grants, func(g Grant) bool { return g.Grantee == owner })
	return ACL{Owner: owner, Grants: append(grants, Grant{owner, FullControl})}, nil
}

func headerGrants(header http.Header) ([]Grant, error) {
	var grants []Grant
	for _, h := range [...]struct{ name, permission string }{
		{"X-Amz-Grant-Read", Read},
		{"X-Amz-Grant-Write", Write},
		{"X-Amz-Grant-Read-Acp", ReadACP},
		{"X-Amz-Grant-Write-Acp", WriteACP},
		{"X-Amz-Grant-Full-Control", FullControl},
	} {
		for _, list := range header[h.name] {
			for item := range strings.SplitSeq(list, ",") {
				grant, err := parseGrant(item, h.permission)
				if err != nil {
					return nil, err
				}
				grants = append(grants, grant)
			}
		}
	}
	return grants, nil
}

func parseGrant(item, permission string) (Grant, error) {
	kind, value, _ := strings.Cut(item, "=")
	grant := Grant{Grantee: strings.Trim(value, `" `), Permission: permission}
	switch kind = strings.ToLower(strings.TrimSpace(kind)); {
	case kind == "id" && !grant.IsGroup(), kind == "uri" && grant.IsGroup():
		return grant, nil
	case kind == "emailaddress":
		return grant, badRequest("UnresolvableGrantByEmailAddress", "Users have no email address here. Name the grantee as id=NAME.")
	default:
		return grant, invalidArgument("The grantee %q is not id=NAME or uri=GROUP.", item)
	}
}

func (a ACL) validate() error {
	if len(a.Grants) > maxGrants {
		return badRequest("MalformedACLError", "An ACL may have at most %d grants.", maxGrants)
	}
	for _, g := range a.Grants {
		if !slices.Contains([]string{Read, Write, ReadACP, WriteACP, FullControl}, g.Permission) {
			return badRequest("MalformedACLError", "%q is not a permission.", g.Permission)
		}
		if g.Grantee == "" || !g.IsGroup() && strings.Contains(g.Grantee, "/") {
			return invalidArgument("The grantee %q is neither a user nor a group.", g.Grantee)
		}
	}
	return nil
}

func (a ACL) isPublic() bool { return slices.ContainsFunc(a.Grants, Grant.isPublic) }

// grantsOnlyTo reports whether the ACL names nobody but user.
func (a ACL) grantsOnlyTo(user string) bool {
	return !slices.ContainsFunc(a.Grants, func(g Grant) bool { return g.Grantee != user })
}

func (a ACL) permits(user, permission string, ignorePublic bool) bool {
	if user != "" && user == a.Owner {
		return true
	}
	return slices.ContainsFunc(a.Grants, func(g Grant) bool {
		if g.Permission != permission && g.Permission != FullControl {
			return false
		}
		if g.isPublic() {
			return !ignorePublic && (g.Grantee == AllUsers || user != "")
		}
		return user != "" && g.Grantee == user
	})
}
