package cluster

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/onefold-s3/onefold/tests/harness"
)

type verb int

const (
	get verb = iota
	put
	// putIf writes only over the value expected, which may be absent.
	putIf
	remove
)

// absent is the value of a key without an object. All others are written once.
const absent = 0

type request struct {
	verb            verb
	key             string
	value, expected uint64
}

type outcome int

const (
	done outcome = iota
	refused
	// unknown is a failed write, which may take effect at any later time.
	unknown
)

type response struct {
	outcome outcome
	value   uint64
}

// register is the specification of one key.
func register() porcupine.Model {
	return porcupine.Model{
		Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
			byKey := map[string][]porcupine.Operation{}
			for _, op := range history {
				key := op.Input.(request).key
				byKey[key] = append(byKey[key], op)
			}
			return slices.Collect(maps.Values(byKey))
		},
		Init: func() any { return uint64(absent) },
		Step: func(state, input, output any) (bool, any) {
			current, in, out := state.(uint64), input.(request), output.(response)
			switch {
			case in.verb == get:
				return out.value == current, current
			case in.verb == putIf && in.expected != current:
				return out.outcome != done, current
			default:
				return out.outcome != refused, in.value
			}
		},
	}
}

// content starts with its value, and shares the rest with a few other values, so
// that writes dedup against chunks that collection is about to free.
func content(value uint64) []byte {
	sizes := []int{100, 3000, 20_000, 40_000, 90_000, 150_000, 300_000, 2500_000}
	family := value % 61
	return append(binary.BigEndian.AppendUint64(nil, value), harness.Random(family, sizes[family*family%61%8])...)
}

// load is clients that record what they ask and what they are told.
type load struct {
	t       *testing.T
	buckets []string
	clients []*s3.Client
	start   time.Time
	values  atomic.Uint64
	// epoch is part of each key. Keys of earlier epochs rest, and must stay whole.
	epoch   atomic.Int64
	written atomic.Int64
	// burst is the number of requests left at full speed.
	burst atomic.Int64
	stop  func()

	mu      sync.Mutex
	history []porcupine.Operation
	// versions maps the ID of each acknowledged version to what wrote it.
	versions map[string]request
}

func startLoad(t *testing.T, buckets []string, gateways []*harness.Server) *load {
	l := &load{t: t, buckets: buckets, start: time.Now(), versions: map[string]request{}}
	for _, gateway := range gateways {
		l.clients = append(l.clients, gateway.Client())
	}
	var stopped atomic.Bool
	var workers sync.WaitGroup
	for id := range 6 {
		workers.Go(func() {
			random, seen := rand.New(harness.Stream(uint64(id))), map[string]uint64{}
			for !stopped.Load() {
				in := request{
					verb: []verb{get, get, get, put, put, putIf, putIf, remove}[random.IntN(8)],
					key:  fmt.Sprintf("%d/%d-%d", random.IntN(len(buckets)), l.epoch.Load(), random.IntN(3)),
				}
				if in.expected = seen[in.key]; in.verb == put || in.verb == putIf {
					in.value = l.values.Add(1)
				}
				out, err := l.do(id, in)
				// On a slow machine the data must not outgrow the jobs that work on it.
				if seen[in.key] = max(out.value, in.value); err != nil || l.burst.Add(-1) < 0 {
					time.Sleep(time.Second)
				}
				time.Sleep(20 * time.Millisecond)
			}
		})
	}
	l.stop = func() {
		stopped.Store(true)
		workers.Wait()
	}
	t.Cleanup(l.stop)
	return l
}

// progress waits for writes to succeed, and then moves on to new keys.
func (l *load) progress() {
	l.t.Helper()
	l.burst.Store(60)
	goal := l.written.Load() + 12
	harness.Eventually(l.t, "writes to go on", func() bool { return l.written.Load() >= goal })
	l.epoch.Add(1)
	// The next fault strikes requests that are under way.
	l.burst.Store(60)
}

func (l *load) bucket(key string) *string { return &l.buckets[key[0]-'0'] }

func (l *load) do(worker int, in request) (response, error) {
	ctx, cancel := context.WithTimeout(context.Background(), harness.Patience)
	defer cancel()
	called := time.Since(l.start)
	out, version, err := l.send(ctx, l.clients[worker%len(l.clients)], in)
	returned := time.Since(l.start)
	switch code := harness.ErrorCode(err); {
	case err == nil:
	case in.verb == get && code == "NoSuchKey":
		err = nil
	case in.verb == putIf && (code == "PreconditionFailed" || code == "NoSuchKey"):
		out.outcome, err = refused, nil
	case code != "" && !unavailable(err):
		l.t.Errorf("%+v: %v", in, err)
		fallthrough
	default:
		if out.outcome, returned = unknown, math.MaxInt64; in.verb == get {
			return out, err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.history = append(l.history, porcupine.Operation{ClientId: worker, Input: in, Output: out, Call: int64(called), Return: int64(returned)})
	if in.value != absent && out.outcome == done {
		l.written.Add(1)
		if version != "" {
			l.versions[version] = in
		}
	}
	return out, err
}

func (l *load) send(ctx context.Context, client *s3.Client, in request) (out response, version string, err error) {
	bucket := l.bucket(in.key)
	switch in.verb {
	case get:
		object, err := client.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: &in.key})
		if err != nil {
			return out, "", err
		}
		defer object.Body.Close()
		data, err := io.ReadAll(object.Body)
		if err != nil {
			return out, "", err
		}
		if len(data) < 8 || !bytes.Equal(data, content(binary.BigEndian.Uint64(data))) {
			l.t.Errorf("%s holds bytes that nobody wrote", in.key)
			return out, "", errors.ErrUnsupported
		}
		return response{value: binary.BigEndian.Uint64(data)}, "", nil
	case remove:
		_, err := client.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: bucket, Key: &in.key})
		return out, "", err
	}
	input := &s3.PutObjectInput{Bucket: bucket, Key: &in.key, Body: bytes.NewReader(content(in.value))}
	if hint := []string{"deferred", "nodedup", "", "", ""}[in.value%5]; hint != "" {
		input.Metadata = map[string]string{"onefold-hint": hint}
	}
	if in.verb == putIf && in.expected == absent {
		input.IfNoneMatch = aws.String("*")
	} else if in.verb == putIf {
		input.IfMatch = aws.String(fmt.Sprintf(`"%x"`, md5.Sum(content(in.expected))))
	}
	object, err := client.PutObject(ctx, input)
	if err != nil {
		return out, "", err
	}
	return out, aws.ToString(object.VersionId), nil
}

// verify reads every key and version once more, and judges the whole history.
func (l *load) verify() {
	l.t.Helper()
	keys, failed := map[string]bool{}, 0
	for _, op := range l.history {
		keys[op.Input.(request).key] = true
		if op.Output.(response).outcome == unknown {
			failed++
		}
	}
	for key := range keys {
		_, err := l.do(0, request{verb: get, key: key})
		harness.Must(l.t, err)
	}
	for id, in := range l.versions {
		harness.Bucket{Client: l.clients[0], Name: *l.bucket(in.key)}.ExpectVersion(l.t, in.key, id, content(in.value))
	}
	l.t.Logf("%d operations on %d keys, of which %d writes failed; %d versions read back", len(l.history), len(keys), failed, len(l.versions))
	if result := porcupine.CheckOperationsTimeout(register(), l.history, harness.Patience); result != porcupine.Ok {
		l.t.Errorf("linearizable: %s", result)
	}
}

func TestTheModelRejectsALostWrite(t *testing.T) {
	history := []porcupine.Operation{
		{Input: request{verb: put, value: 1}, Output: response{}, Call: 0, Return: 1},
		{Input: request{verb: putIf, expected: 1, value: 2}, Output: response{}, Call: 2, Return: 3},
		{Input: request{verb: get}, Output: response{value: 1}, Call: 4, Return: 5},
	}
	if porcupine.CheckOperations(register(), history) {
		t.Error("an acknowledged write may vanish")
	}
	if history[1].Output, history[1].Return = (response{outcome: unknown}), math.MaxInt64; !porcupine.CheckOperations(register(), history) {
		t.Error("a failed write must take effect")
	}
}
