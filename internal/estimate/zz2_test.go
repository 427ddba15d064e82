package estimate
import ("testing";"fmt";"slices";"cmp";"math";"github.com/zeebo/xxh3";"encoding/binary")
type P struct{ weighted bool; div int; choices int; floor float64; k float64}
func resample(cat *catalog,d *dump,p P,salt uint64) [][]uint32{ var out [][]uint32
 for _,t:=range d.T{ a:=slices.Clone(t.Items[:len(t.Items)-1]); slices.Sort(a); a=slices.Compact(a)
  sc:=func(id uint32)float64{ u:=float64(cat.items[id].key*(2*salt+1)); if p.weighted{u/=float64(cat.items[id].raw)}; return u}
  slices.SortFunc(a,func(x,y uint32)int{return cmp.Compare(sc(x),sc(y))}); out=append(out,a[:min(len(a),max(8,len(a)/p.div))])}
 return out}
func simP(cat *catalog,d *dump,sm [][]uint32,n int,p P,lag bool,salt uint64)(td,skew float64,total int64){
 has:=make([]uint64,len(cat.items)); st:=make([]int64,n); seen:=make([]int64,n)
 type fl struct{i,e int; add []int64}; var parts,in []*fl; s:=0
 for i,t:=range d.T{if t.Last{parts=append(parts,&fl{s,i+1,make([]int64,n)});s=i+1}}
 w:=1; if lag{w=10}
 for len(parts)+len(in)>0{ for len(in)<w&&len(parts)>0{in=append(in,parts[0]);parts=parts[1:]}
  f:=in[0];in=in[1:]; t:=d.T[f.i]; S:=sm[f.i]; f.i++
  u:=seen; if !lag{u=st}
  var tot int64; for _,x:=range u{tot+=x}; full:=func(i int)float64{return float64(u[i])*float64(n)/float64(max(tot,1))}
  win,best:=-1,0.0
  for i:=range n{ m:=0; for _,id:=range S{m+=int(has[id]>>i&1)}; wt:=float64(m)/max(1,full(i)); fr:=float64(m)/float64(max(1,len(S)))
   need:=max(1.5/float64(n),p.floor)*float64(len(S))
   maj:=fr>0.5; if p.k>0{maj=fr>min(0.8,0.5+p.k*max(0,full(i)-1.05))}
   if !maj&&(wt<need||full(i)>1.05){continue}; if wt>best{win,best=i,wt}}
  if win<0{ h:=func(j int)int{ return int(xxh3.HashSeed(binary.AppendUvarint(nil,t.F),uint64(j)+salt*1000)%uint64(n))}
   win=h(0)
   if p.choices==0{ if full(win)>1.05{for i:=range n{if u[i]<u[win]{win=i}}} } else if p.choices<0 { for j:=1;j<200&&full(win)>1;j++{win=h(j)} }else{ for j:=1;j<p.choices||j<200&&full(win)>1.05;j++{ if u[h(j)]<u[win]{win=h(j)}}}}
  for _,id:=range t.Items{ if has[id]>>win&1==0{has[id]|=1<<win; z:=int64(cat.items[id].stored); st[win]+=z; f.add[win]+=z; total+=z}}
  if f.i<f.e{in=append(in,f)}else{for i:=range n{seen[i]+=f.add[i]}}}
 return 0,float64(slices.Max(st))*float64(n)/float64(total),total}
func TestY(t *testing.T){ _=math.Pi
 hc,hd,ht:=load("headers"); sc,sd,stt:=load("source")
 for _,p:=range []P{{false,8,0,0,0},{true,8,0,0,0},{true,4,0,0,0},{true,8,-1,0,0},{true,8,2,0,0},{true,8,4,0,0},{true,8,2,.125,0},{true,8,2,.25,0},{true,8,4,.25,0},{true,8,2,.125,3},{true,8,4,.125,3},{true,8,4,.25,3},{true,8,4,.25,10},{false,8,4,.25,3}}{
  fmt.Printf("%-22v",fmt.Sprint(p)); var hs,ss [][][]uint32
  for salt:=range uint64(3){hs=append(hs,resample(hc,hd,p,salt));ss=append(ss,resample(sc,sd,p,salt))}
  one:=func(c *catalog,d *dump,tot int64,sm [][][]uint32,n int,lag bool){ var td,ed float64; for salt:=range uint64(3){_,sk,to:=simP(c,d,sm[salt],n,p,lag,salt); x:=float64(tot)/float64(to); td+=x/3; ed+=x/sk/3}; fmt.Printf(" %.3f/%.3f",td,ed)}
  for _,lag:=range []bool{false,true}{ one(hc,hd,ht,hs,4,lag); one(sc,sd,stt,ss,8,lag); one(sc,sd,stt,ss,32,lag); fmt.Print(" |")}
  fmt.Println()}}
