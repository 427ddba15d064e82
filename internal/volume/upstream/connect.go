package upstream

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/feature/ec2/imds"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

const (
	defaultRegion     = "us-east-1"
	defaultRetryDelay = 100 * time.Millisecond
	idleConnections   = 64
	// headerTimeout notices a store that took a request and then fell silent.
	headerTimeout = 30 * time.Second
)

func connect(ctx context.Context, opts Options) (*bucket, error) {
	b := &bucket{retryDelay: cmp.Or(opts.RetryDelay, defaultRetryDelay)}
	var err error
	if b.name, b.prefix, err = parseURL(opts.URL); err != nil {
		return nil, err
	}
	if err := checkEndpoint(opts.Endpoint); err != nil {
		return nil, err
	}
	settings, err := loadSettings(ctx)
	if err != nil {
		return nil, err
	}
	// The SDK's own client knows AWS_CA_BUNDLE.
	base, ok := settings.HTTPClient.(*awshttp.BuildableClient)
	if !ok {
		base = awshttp.NewBuildableClient()
	}
	b.transport = base.GetTransport()
	b.transport.MaxIdleConnsPerHost, b.transport.ResponseHeaderTimeout = idleConnections, headerTimeout
	b.transport.DisableCompression = true
	b.client = s3.NewFromConfig(settings, func(o *s3.Options) {
		o.HTTPClient = &http.Client{Transport: b.transport, CheckRedirect: func(*http.Request, []*http.Request) error {
			return http.ErrUseLastResponse
		}}
		// The SDK would not retry a body that breaks off, so retrying is ours.
		o.Retryer = aws.NopRetryer{}
		// Content-MD5 is the one checksum that every S3 store knows.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
		o.ContinueHeaderThresholdBytes = -1
		if opts.Endpoint != "" {
			o.BaseEndpoint = aws.String(opts.Endpoint)
		}
		o.UsePathStyle = o.BaseEndpoint != nil
	})
	if _, err := b.page(ctx, "", nil, 1); err != nil {
		return nil, fmt.Errorf("cannot list %s: check that the bucket exists, --upstream-endpoint, AWS_REGION and the keys: %w", opts.URL, err)
	}
	return b, nil
}

// loadSettings uses an EC2 instance's role only on request, since elsewhere the
// attempt only delays the error that says where credentials go.
func loadSettings(ctx context.Context) (aws.Config, error) {
	instanceRole := imds.ClientDisabled
	if strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "false") {
		instanceRole = imds.ClientEnabled
	}
	settings, err := config.LoadDefaultConfig(ctx, config.WithDefaultRegion(defaultRegion), config.WithEC2IMDSClientEnableState(instanceRole))
	if err != nil {
		return settings, fmt.Errorf("read the AWS settings for the upstream: %w", err)
	}
	if _, err := settings.Credentials.Retrieve(ctx); err != nil {
		return settings, fmt.Errorf("no credentials for the upstream: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, "+
			"or AWS_EC2_METADATA_DISABLED=false for an instance's role: %w", err)
	}
	return settings, nil
}

// parseURL returns a prefix that is empty or ends in a slash.
func parseURL(address string) (bucket, prefix string, err error) {
	rest, ok := strings.CutPrefix(address, "s3://")
	bucket, prefix, _ = strings.Cut(rest, "/")
	if !ok || bucket == "" || strings.ContainsAny(bucket, " :@?") {
		return "", "", fmt.Errorf("upstream %q is not of the form s3://BUCKET/PREFIX", address)
	}
	if prefix = strings.Trim(prefix, "/"); prefix != "" {
		prefix += "/"
	}
	return bucket, prefix, nil
}

func checkEndpoint(endpoint string) error {
	u, err := url.Parse(endpoint)
	if endpoint != "" && (err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
		return fmt.Errorf("upstream endpoint %q is not of the form https://HOST:PORT", endpoint)
	}
	return nil
}
