package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

const token = "a-token-of-the-tests"

// startPod runs the DaemonSet's command with its configuration, mounts and
// capabilities, on a root that holds nothing else. No Kubernetes takes part.
func startPod(t *testing.T, node *testenv.Host) {
	var configMap struct{ Data map[string]string }
	var daemonSet struct {
		Spec struct {
			Template struct {
				Spec struct {
					Containers []struct {
						Args     []string
						Security struct{ Capabilities struct{ Add []string } } `yaml:"securityContext"`
						Mounts   []struct {
							Name string
							Path string `yaml:"mountPath"`
						} `yaml:"volumeMounts"`
					}
				}
			}
		}
	}
	documents := yaml.NewDecoder(strings.NewReader(read(t, "kubernetes/daemonset.yaml")))
	must(t, documents.Decode(&configMap))
	must(t, documents.Decode(&daemonSet))
	container := daemonSet.Spec.Template.Spec.Containers[0]

	image, volumes := t.TempDir(), map[string]string{}
	for _, mount := range container.Mounts {
		volumes[mount.Name] = filepath.Join(image, mount.Path)
		must(t, os.MkdirAll(volumes[mount.Name], 0o755))
	}
	for name, text := range configMap.Data {
		must(t, os.WriteFile(filepath.Join(volumes["config"], name), []byte(text), 0o644))
	}
	must(t, os.WriteFile(filepath.Join(volumes["secrets"], "token"), []byte(token), 0o400))
	for _, user := range []string{"ann", "bob"} {
		add := exec.Command(testenv.Binary(t), "user", "add", user, "--realm", "poc.example", "--file", filepath.Join(volumes["secrets"], "users"))
		add.Stdin = strings.NewReader("secret")
		run(t, add)
	}
	run(t, exec.Command("make", "-C", "..", "build", "BIN="+image+"/pocedge"))

	// The root changes last, since the image has no program to drop capabilities with. So the edge keeps that for chroot too.
	const script = `mkdir "$1/proc"; mount -t proc proc "$1/proc"; mount -t sysfs -o ro sysfs "$1/sys"; mount -t bpf bpf "$2"; shift 2; exec "$@"`
	granted := "-all,+sys_chroot,+" + strings.ToLower(strings.Join(container.Security.Capabilities.Add, ",+"))
	command := exec.Command("unshare", "--mount", "sh", "-ec", script, "sh", image, volumes["pins"],
		"setpriv", "--bounding-set="+granted, testenv.NeedProgram(t, "chroot"), image, "/pocedge")
	command.Args = append(command.Args, container.Args...)
	node.Run(command).Await(`"msg":"ready"`)
}

// callThroughPod returns the metrics of such an edge after a call on the kernel path.
func callThroughPod(t *testing.T) (metrics string) {
	node := testenv.NewHost(t)
	handsets := wire(t, node)
	startPod(t, node)
	hangUp := talk(t, handsets)
	awaitKernelPackets(t, node, token)
	hangUp()
	return scrape(t, node, token)
}
