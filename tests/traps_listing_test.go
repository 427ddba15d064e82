package tests

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"

	"github.com/onefold-s3/onefold/tests/harness"
)

// page holds the elements of every kind of listing.
type page struct {
	IsTruncated                                          *bool
	Prefix, Delimiter, Marker, StartAfter                string
	NextMarker, NextContinuationToken, ContinuationToken string
	Contents                                             []struct{ Key string }
	CommonPrefixes                                       []struct{ Prefix string }
}

func (f fixture) list(t *testing.T, query url.Values) page {
	t.Helper()
	var p page
	harness.Must(t, xml.Unmarshal(f.do(t, call{method: "GET", query: query.Encode()}).expect(t, http.StatusOK).body, &p))
	if p.IsTruncated == nil {
		t.Fatalf("%v: IsTruncated is missing", query)
	}
	return p
}

// names returns keys and common prefixes, merged.
func (p page) names(t *testing.T) []string {
	t.Helper()
	var keys, prefixes []string
	for _, object := range p.Contents {
		keys = append(keys, object.Key)
	}
	for _, common := range p.CommonPrefixes {
		prefixes = append(prefixes, common.Prefix)
	}
	if !slices.IsSorted(keys) || !slices.IsSorted(prefixes) {
		t.Fatalf("not in byte order: %q and %q", keys, prefixes)
	}
	return slices.Sorted(slices.Values(append(keys, prefixes...)))
}

// listAll joins the pages of ListObjects, or of ListObjectsV2 if query asks for it.
func (f fixture) listAll(t *testing.T, query url.Values, size int) []string {
	t.Helper()
	query.Set("max-keys", fmt.Sprint(size))
	var all []string
	for {
		p := f.list(t, query)
		names := p.names(t)
		all = append(all, names...)
		truncated, v2 := *p.IsTruncated, query.Has("list-type")
		if len(names) > size || truncated && len(names) == 0 || v2 && truncated != (p.NextContinuationToken != "") || len(all) > 1000 {
			t.Fatalf("%v gave %+v", query, p)
		}
		switch {
		case !truncated:
			return all
		case v2:
			query.Set("continuation-token", p.NextContinuationToken)
		case query.Get("delimiter") != "":
			query.Set("marker", p.NextMarker)
		default:
			query.Set("marker", names[len(names)-1])
		}
	}
}

func modelListing(live map[string]bool, prefix, delimiter string) []string {
	names := map[string]bool{}
	for key := range live {
		rest, ok := strings.CutPrefix(key, prefix)
		if folder, _, found := strings.Cut(rest, delimiter); found && delimiter != "" {
			key = prefix + folder + delimiter
		}
		if ok {
			names[key] = true
		}
	}
	return slices.Sorted(maps.Keys(names))
}

func TestListingIsInByteOrderOfTheWholeKey(t *testing.T) {
	f := start(t, harness.Options{})
	keys := []string{"dir-2/x", "dir/x", "dir0"}
	for _, key := range slices.Backward(keys) {
		f.Put(t, key, nil)
	}
	expectKeys(t, f.Keys(t), keys)
	expectKeys(t, f.listAll(t, url.Values{"delimiter": {"/"}}, 1), []string{"dir-2/", "dir/", "dir0"})
}

func TestPagesJoinedEqualTheModel(t *testing.T) {
	f := start(t, harness.Options{})
	f.SetVersioning(t, types.BucketVersioningStatusEnabled)
	random := rand.New(harness.Stream(1))
	word := func(least, most int) string {
		var letters []rune
		for range least + random.IntN(most-least+1) {
			letters = append(letters, []rune("ab/-0é")[random.IntN(6)])
		}
		return string(letters)
	}
	live := map[string]bool{}
	for range 300 {
		if key := word(1, 4); random.IntN(3) == 0 {
			f.Put(t, key, nil)
			live[key] = true
		} else {
			f.Delete(t, key)
			delete(live, key)
		}
	}
	for i := range 120 {
		prefix, delimiter := word(0, 2), word(0, 2)
		query := url.Values{"prefix": {prefix}, "delimiter": {delimiter}}
		if i%2 == 0 {
			query.Set("list-type", "2")
		}
		size := 1 + random.IntN(12)
		if got, want := f.listAll(t, query, size), modelListing(live, prefix, delimiter); !slices.Equal(got, want) {
			t.Fatalf("%v: got %q, want %q", query, got, want)
		}
	}
}

func TestEncodedListings(t *testing.T) {
	f := start(t, harness.Options{})
	for _, key := range []string{"+%/1+", "+%/2&x", "+%/3+"} {
		f.Put(t, key, nil)
	}
	query := url.Values{"encoding-type": {"url"}, "prefix": {"+%/"}, "delimiter": {"&"}, "marker": {"+%/0"}, "max-keys": {"2"}}
	v1 := f.list(t, query)
	query.Del("marker")
	query.Set("list-type", "2")
	query.Set("start-after", "+%/0")
	v2 := f.list(t, query)
	query.Set("continuation-token", v2.NextContinuationToken)
	last := f.list(t, query)
	if last.ContinuationToken != v2.NextContinuationToken {
		t.Errorf("the token %q came back as %q", v2.NextContinuationToken, last.ContinuationToken)
	}
	got := slices.Concat(v1.names(t), v2.names(t), last.names(t), []string{v1.Marker, v1.NextMarker, v2.Prefix, v2.Delimiter, v2.StartAfter})
	for i := range got {
		got[i] = get(url.QueryUnescape(got[i]))(t)
	}
	expectKeys(t, got, []string{"+%/1+", "+%/2&", "+%/1+", "+%/2&", "+%/3+", "+%/0", "+%/2&", "+%/", "&", "+%/0"})
}

type version struct {
	XMLName  xml.Name // Version or DeleteMarker
	ID       string   `xml:"VersionId"`
	IsLatest bool
}

// versions returns the versions and delete markers under a prefix, in order.
func (f fixture) versions(t *testing.T, prefix string) []version {
	t.Helper()
	var listing struct {
		All []version `xml:",any"`
	}
	body := f.do(t, call{method: "GET", query: "versions&prefix=" + prefix}).expect(t, http.StatusOK).body
	harness.Must(t, xml.Unmarshal(body, &listing))
	return slices.DeleteFunc(listing.All, func(v version) bool { return v.ID == "" })
}

func TestPagingVersionsFromADeletedMarker(t *testing.T) {
	f := start(t, harness.Options{})
	f.Put(t, "k", nil)
	f.SetVersioning(t, types.BucketVersioningStatusEnabled)
	want := []string{"null"}
	for range 4 {
		want = slices.Insert(want, 0, f.Put(t, "k", nil))
	}
	want = append(want, f.Put(t, "l", nil))
	var got []string
	for in := (&s3.ListObjectVersionsInput{Bucket: &f.Name, MaxKeys: aws.Int32(1)}); ; {
		out := get(f.Client.ListObjectVersions(t.Context(), in))(t)
		for _, v := range out.Versions {
			got = append(got, *v.VersionId)
			get(f.Client.DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: &f.Name, Key: v.Key, VersionId: v.VersionId}))(t)
		}
		if !*out.IsTruncated {
			break
		}
		in.KeyMarker, in.VersionIdMarker = out.NextKeyMarker, out.NextVersionIdMarker
	}
	expectKeys(t, got, want)
}

func TestAKeyHasOneNullSlot(t *testing.T) {
	f := start(t, harness.Options{})
	expect := func(want ...string) {
		t.Helper()
		var got []string
		for i, v := range f.versions(t, "k") {
			if v.IsLatest != (i == 0) {
				t.Errorf("version %d has IsLatest %v", i, v.IsLatest)
			}
			if got = append(got, v.XMLName.Local); v.ID == "null" {
				got[i] += " null"
			}
		}
		expectKeys(t, got, want)
	}
	f.Put(t, "k", []byte("first"))
	f.SetVersioning(t, types.BucketVersioningStatusEnabled)
	f.Delete(t, "k")
	expect("DeleteMarker", "Version null")
	f.ExpectVersion(t, "k", "null", []byte("first"))
	f.SetVersioning(t, types.BucketVersioningStatusSuspended)
	f.Put(t, "k", []byte("second"))
	expect("Version null", "DeleteMarker")
	f.ExpectVersion(t, "k", "null", []byte("second"))
	f.Delete(t, "k")
	expect("DeleteMarker null", "DeleteMarker")
	f.ExpectAbsent(t, "k")
}

func TestOneOfManyRacingCreatorsWins(t *testing.T) {
	f := start(t, harness.Options{})
	var wins, winner atomic.Uint64
	var racers errgroup.Group
	for i := range uint64(32) {
		racers.Go(func() error {
			_, err := f.Client.PutObject(t.Context(), &s3.PutObjectInput{
				Bucket: &f.Name, Key: aws.String("k"), Body: bytes.NewReader(harness.Random(i, 20_000)), IfNoneMatch: aws.String("*"),
			})
			if code := harness.ErrorCode(err); code == "PreconditionFailed" || code == "ConditionalRequestConflict" {
				return nil
			}
			wins.Add(1)
			winner.Store(i)
			return err
		})
	}
	if harness.Must(t, racers.Wait()); wins.Load() != 1 {
		t.Fatalf("%d requests won", wins.Load())
	}
	f.Expect(t, "k", harness.Random(winner.Load(), 20_000))
}
